"""Set-up files: the geometry, electrodes, protocol and units of an instrument, in TOML."""

import inspect
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

import eit_meshes as meshes
import eit_protocols as protocols
from eit_meshes import Mesh
from eit_protocols import Protocol
from eit_protocols.patterns import Sensing
from eitkit.calibration.background import first_guess
from eitkit.calibration.floating import FloatingOffsets
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.io import files
from eitkit.io.columns import Column
from eitkit.io.foreign import read_eidors
from eitkit.io.measurement import Measurement
from eitkit.io.meshfiles import read_mesh
from eitkit.io.reading import read

FORMAT_VERSION = 1

_SHIPPED = Path(__file__).parent / "setups"
_TABLES = ("mesh", "protocol", "model", "data", "reconstruction", "segmentation", "simulation")
_SHAPES = ("disk", "ellipse", "rectangle", "polygon", "sheet", "cylinder", "box")
_PATTERNS = (
    "adjacent",
    "opposite",
    "skip",
    "one_against_all",
    "trigonometric",
    "rings",
    "voltage_driven",
    "from_abmn",
    "from_matrices",
)
_CONVERSIONS: dict[str, Any] = {
    "unit": "",
    "sign": 1,
    "gain": 1.0,
    "current": 0.0,
    "magnitudes": False,
    "floating": False,
}


@dataclass(frozen=True, eq=False)
class Setup:
    """The content of a set-up file; see docs/formats.md.

    Attributes:
        tables: Each table of the file, by name.
        path: The file; a mesh file is looked for beside it.
    """

    tables: dict[str, dict[str, Any]]
    path: Path

    def read(self, path: files.PathLike) -> Measurement:
        """`io.read` with the options under [data]."""
        options = {k: v for k, v in self.tables["data"].items() if k not in _CONVERSIONS}
        if "rings" not in self.tables["mesh"] and "extrude" not in self.tables["mesh"]:
            options.setdefault("n_electrodes", self.tables["mesh"].get("n_electrodes"))
        return read(path, **options)

    def model(self, measurement: Measurement | None = None) -> CEM:
        """The forward model. What the file leaves out comes from the measurement.

        With neither a [protocol] nor a measurement, 1 mA is driven between adjacent electrodes.
        """
        measured = None if measurement is None else guessed_protocol(measurement)
        with files.reading(self.path):
            mesh, protocol, settings = self._mesh(measured.n_electrodes if measured else None)
            if options := dict(self.tables["protocol"]):
                pattern = _choice(
                    options.pop("pattern", None), _PATTERNS, "pattern under [protocol]"
                )
                known = {"n_electrodes": mesh.n_electrodes // options.get("n_rings", 1)}
                protocol = call(getattr(protocols, pattern), options, "protocol", known)
            if measurement is None and protocol is None:
                protocol = protocols.adjacent(mesh.n_electrodes, 1e-3)
            if (protocol := protocol or measured) is None:
                raise ValueError(
                    "It has no [protocol], and the data do not say who drives and who measures. "
                    'Write a set-up file with one, such as pattern = "adjacent".'
                )
            return call(
                CEM, settings | self.tables["model"], "model", {"mesh": mesh, "protocol": protocol}
            )

    def converter(self, measurement: Measurement, model: CEM) -> Callable[[Array], Array]:
        """The function from the measurement's frames to the model's order, sign and units."""
        data, protocol = _CONVERSIONS | self.tables["data"], model.protocol
        places, factors = measurement.matching(protocol)
        factors = factors * Column("", data["unit"]).factor * data["sign"] / data["gain"]
        if data["current"] and not measurement.current:
            factors = factors * np.abs(protocol.drives).max() / data["current"]
        unsigned = data["magnitudes"] or measurement.magnitudes
        if unsigned:
            factors = np.abs(factors) * np.sign(model.predict(first_guess(model)))
        offsets = FloatingOffsets(model) if data["floating"] else None

        def convert(frames: Array) -> Array:
            values = frames[..., places] * np.ones(1)  # |−32768| does not fit into its integer
            values = (np.abs(values) if unsigned else values) * factors
            return values if offsets is None else offsets.removed(values)

        return convert

    def load(self, *paths: files.PathLike) -> tuple[Any, ...]:
        """The model for the first file, and then each file's readings in that model's terms."""
        measurements = [self.read(path) for path in paths]
        model, readings = self.model(*measurements[:1]), []
        for path, measurement in zip(paths, measurements, strict=True):
            with files.reading(path, np.inf):
                readings.append(self.converter(measurement, model)(measurement.readings))
        return model, *readings

    def _mesh(self, count: int | None) -> tuple[Mesh, Protocol | None, dict[str, Any]]:
        options, protocol, settings = dict(self.tables["mesh"]), None, {}
        extrusion = options.pop("extrude", None)
        if "file" not in options:
            shape = _choice(
                options.pop("shape", None), _SHAPES, "Without a file, shape under [mesh]"
            )
            known = {"n_electrodes": count} if count and not extrusion else {}
            mesh = call(getattr(meshes, shape), options, "mesh", known)
        else:
            source = {"path": self.path.parent / str(options.pop("file"))}
            placed: dict[str, Any] = {
                k: options.pop(k) for k in ("positions", "electrode_width") if k in options
            }
            if source["path"].suffix.lower() == ".mat":
                mesh, protocol, impedances = call(read_eidors, options, "mesh", source)
                settings = (
                    {"contact_impedance": impedances} if len(impedances) and not placed else {}
                )
            else:
                mesh = call(
                    read_mesh, options, "mesh", source | ({"electrodes": []} if placed else {})
                )
            if placed:
                mesh = call(meshes.with_electrodes, placed, "mesh", {"mesh": mesh})
        if extrusion is not None:
            mesh = call(meshes.extrude, extrusion, "mesh.extrude", {"mesh": mesh})
        return mesh, protocol, settings


def read_setup(name_or_path: files.PathLike) -> Setup:
    """A set-up file, or one that is shipped: "kit4", "ktc2023" or "disk"."""
    shipped = {path.stem: path for path in sorted(_SHIPPED.glob("*.toml"))}
    path = shipped.get(str(name_or_path).lower(), Path(name_or_path))
    if not path.is_file():
        raise FileNotFoundError(f"The set-up {path} is neither a file nor one of {list(shipped)}.")
    with files.reading(path, 1e7):
        try:
            content = tomllib.loads(files.text(path).replace("\xa0", " "))
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"It is not valid TOML: {error}. Correct that place.") from None
        files.require_version(content.pop("format_version", 1), FORMAT_VERSION, "a set-up file")
        _require_known(content, _TABLES, "the file")
        if loose := [name for name, table in content.items() if not isinstance(table, dict)]:
            raise ValueError(f"{loose[0]} must be a table. Write [{loose[0]}] above its keys.")
        setup = Setup({name: content.get(name, {}) for name in _TABLES}, path.resolve())
        _require_known(setup.tables["segmentation"], ["materials"], "[segmentation]")
        _check_data(setup.tables["data"])
        return setup


def guessed_protocol(measurement: Measurement) -> Protocol | None:
    """The file's own protocol; or the adjacent one, for bare readings that number n (n − 3)."""
    if measurement.protocol is not None:
        return measurement.protocol
    count = measurement.readings.shape[-1]
    n = round(1.5 + np.sqrt(count + 2.25))
    return protocols.adjacent(n, measurement.current or 1.0) if n * (n - 3) == count else None


def _check_data(data: dict[str, Any]) -> None:
    kinds: dict[str, Any] = {"columns": list, "variable": str, "decimal": str, "unit": str}
    kinds |= dict.fromkeys(["first_electrode", "n_electrodes", "skip", "sign"], int)
    kinds |= dict.fromkeys(["frequency", "gain", "current"], int | float)
    kinds |= dict.fromkeys(["magnitudes", "floating"], bool)
    _require_known(data, list(kinds), "[data]")
    for key, value in data.items():
        positive = key not in ("frequency", "gain", "current") or (
            isinstance(value, kinds[key]) and 0 < value < np.inf
        )
        if not isinstance(value, kinds[key]) or not positive or (key == "sign" and abs(value) != 1):
            raise ValueError(
                f"{key} = {value!r} under [data] is not possible; see docs/formats.md."
            )
    Column("", data.get("unit", "")).factor  # noqa: B018  (refuses an unknown unit)


def _choice(value: Any, choices: tuple[str, ...], name: str) -> str:
    if str(value).lower() not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}.")
    return str(value).lower()


def _require_known(options: dict[str, Any], known: Any, place: str) -> None:
    for key in options:
        if key not in known:
            close = get_close_matches(key.lower(), known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {list(known)}."
            raise ValueError(f"Unknown key {key!r} in {place}. {hint}")


def call(function: Any, options: dict[str, Any], table: str, defaults: dict[str, Any]) -> Any:
    """Call a function with a table's keys as its arguments."""
    names = list(inspect.signature(function).parameters)
    if "sensing" in names:
        names = [*names[:-1], *Sensing.__annotations__]
    _require_known(options, names, f"[{table}]")
    try:
        return function(**({k: v for k, v in defaults.items() if k in names} | options))
    except TypeError as error:
        raise ValueError(
            f"[{table}] lacks a key or has a value of the wrong kind: {error}."
        ) from None
