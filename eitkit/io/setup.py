"""Set-up files: the geometry, electrodes, protocol and units of an instrument, in TOML."""

import json
import tomllib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import eit_protocols as protocols
from eit_meshes.chests import CONTRASTS
from eit_meshes.lazy import lazy
from eit_meshes.regions import OTHER
from eitkit.common.arrays import Array
from eitkit.common.findings import report
from eitkit.common.recent import Recent
from eitkit.forward import CEM
from eitkit.instrument.background import Background
from eitkit.instrument.homogeneous import first_guess, in_phase
from eitkit.io import files
from eitkit.io.columns import Column
from eitkit.io.foreign import EidorsModel
from eitkit.io.identifying import identified
from eitkit.io.keys import call, choice, require_known
from eitkit.io.layouts import FrameCriterion
from eitkit.io.measurement import Measurement, protocol_on
from eitkit.io.reading import read_with
from eitkit.io.setup_mesh import files_of, mesh_of
from eitkit.io.tables import Options
from eitkit.screening.conventions import conventions
from eitkit.screening.floating import FloatingOffsets

FORMAT_VERSION = 1

_SHIPPED = Path(__file__).parent / "setups"
_TABLES = ("mesh", "protocol", "model", "data", "reconstruction", "segmentation", "simulation")
_PATTERNS = (
    "adjacent",
    "opposite",
    "skip",
    "one_against_all",
    "trigonometric",
    "rings",
    "grid",
    "scattered",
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
    """An instrument and its body, as a set-up file describes them; `read_setup` makes it.

    The manual's page on file formats lists the keys.

    Attributes:
        tables: Each table of the file, by name.
        path: The file; a mesh file is looked for beside it.
    """

    tables: dict[str, dict[str, Any]]
    path: Path

    @property
    def inputs(self) -> list[Path]:
        """The set-up's own file, and those that its mesh is read from."""
        return [self.path, *(self.path.parent / name for name in files_of(self.tables["mesh"]))]

    def reading(self, variable: str) -> "Setup":
        """Return the set-up that takes the readings from another array or sheet of a file."""
        return self._with_data(variable=variable)

    def at_frequency(self, frequency: float) -> "Setup":
        """Return the set-up that takes this frequency, in Hz, from a file with several."""
        return self._with_data(frequency=frequency)

    def mirrored(self) -> "Setup":
        """Return the set-up whose electrodes count the other way round."""
        table = self.tables["mesh"]
        round_shapes = ("chest", "disk", "ellipse", "cylinder")
        if table.get("shape") not in round_shapes or "positions" in table:
            raise ValueError(
                f"The set-up {self.path.stem} places its electrodes itself, so it cannot be "
                "mirrored. Change their order there."
            )
        mesh = table | {"clockwise": not table.get("clockwise", True)}
        return replace(self, tables=self.tables | {"mesh": mesh})

    def read(self, path: files.PathLike, screen: bool | None = None) -> Measurement:
        """Return the `Measurement` in a file, read with the options under [data].

        If neither the set-up nor the file states a protocol, the measurement gets the usual one
        that fits it, with a note.

        Args:
            screen: As for `reconstruct`; by default as under [reconstruction].
        """
        options = self._reading_options(screen)
        measurement = self._selected_from(read_with(path, options, self._judge))
        if measurement.protocol is None and not self._states_protocol:
            self._own_model  # noqa: B018  (an error in the set-up is none of this file)
        with files.about(path):
            return self._with_protocol(measurement, options.screen)

    def model(self, measurement: Measurement | None = None) -> CEM:
        """Return the `CEM`. What the set-up leaves out comes from the measurement.

        With neither a [protocol] nor a measurement, 1 mA is driven between adjacent electrodes.
        The electrodes are numbered as in the measurement's file.
        """
        measurement = measurement and self._with_protocol(measurement)
        measured = measurement and measurement.protocol
        with self._named_in_errors():
            mesh, protocol, impedances, _ = self._built_mesh(_electrodes_of(measurement))
            if options := dict(self.tables["protocol"]):
                pattern = choice(
                    options.pop("pattern", None), _PATTERNS, "pattern under [protocol]"
                )
                per_ring = mesh.n_electrodes // options.get("n_rings", 1)
                known = {"n_electrodes": per_ring, "positions": mesh.electrode_centers}
                protocol = call(getattr(protocols, pattern), options, "protocol", known)
        if measurement and measured:
            measured = protocol_on(measurement, mesh.n_electrodes)
        if protocol is None and measured and measured.n_electrodes != mesh.n_electrodes:
            raise ValueError(
                f"The readings are of {measured.n_electrodes} electrodes, and the set-up "
                f"{self.path.stem} has {mesh.n_electrodes} electrodes. Use their own set-up."
            )
        protocol = protocol or measured or protocols.adjacent(mesh.n_electrodes, 1e-3)
        first = self.tables["data"].get(
            "first_electrode", measurement and measurement.first_electrode
        )
        if first and mesh.names == tuple(map(str, range(mesh.n_electrodes))):
            mesh = mesh.renamed([str(first + k) for k in range(mesh.n_electrodes)])
        settings = {"contact_impedance": impedances} if len(impedances) else {}
        with self._named_in_errors():
            return call(
                CEM, settings | self.tables["model"], "model", {"mesh": mesh, "protocol": protocol}
            )

    def converter(self, measurement: Measurement, model: CEM) -> Callable[[Array], Array]:
        """Return the function that gives frames the model's order, sign and units."""
        measurement = self._with_protocol(measurement)
        data, protocol = _CONVERSIONS | self.tables["data"], model.protocol
        places, factors = measurement.matching(protocol)
        factors = factors * Column("", data["unit"]).factor * data["sign"] / data["gain"]
        if data["current"] and not measurement.current:
            factors = factors * np.abs(protocol.drives).max() / data["current"]
        unsigned = data["magnitudes"] or measurement.magnitudes
        if unsigned:
            body = self._on_background(model)
            factors = np.abs(factors) * np.sign(body.predict(first_guess(body)))
        offsets = FloatingOffsets(model) if data["floating"] else None

        def convert(frames: Array) -> Array:
            values = frames[..., places] * np.ones(1)  # |−32768| does not fit into its integer
            values = (np.abs(values) if unsigned else values) * factors
            return values if offsets is None else offsets.removed(values)

        return convert

    def load(self, *paths: files.PathLike) -> tuple[Any, ...]:
        """Return the model for the first file, and then each file's readings in its order."""
        measurements = [self.read(path) for path in paths]
        # An empty tank may fit several protocols. A file that fits only one decides for all.
        if certain := [m.protocol for m in measurements if m.protocol and not m.alternatives]:
            measurements = [m.settled_by(certain[0]) for m in measurements]
        model, readings = self.model(*measurements[:1]), []
        for path, measurement in zip(paths, measurements, strict=True):
            report(measurement.findings)
            with files.about(path):
                readings.append(self.converter(measurement, model)(measurement.readings))
        return model, *readings

    def _reading_options(self, screen: bool | None) -> Options:
        screen = self.tables["reconstruction"].get("screen", True) if screen is None else screen
        options = {k: v for k, v in self.tables["data"].items() if k not in _CONVERSIONS}
        if "rings" not in self.tables["mesh"] and "extrude" not in self.tables["mesh"]:
            options.setdefault("n_electrodes", self.tables["mesh"].get("n_electrodes"))
        return Options(**options, screen=screen)

    def _with_data(self, **options: Any) -> "Setup":
        return replace(self, tables=self.tables | {"data": self.tables["data"] | options})

    @lazy
    def _own_model(self) -> CEM | None:
        """The model that the set-up makes by itself, if it fixes the number of electrodes."""
        fixed = self._fixes_electrodes or "rings" in self.tables["mesh"]
        return self._on_background(self.model()) if fixed else None

    def _on_background(self, model: CEM) -> CEM:
        """Return the model whose homogeneous bodies are the multiples of the stated background."""
        with self._named_in_errors():
            stated = self.tables["reconstruction"].get("background")
            return Background.of(model, stated).relative_model

    @lazy
    def _states_protocol(self) -> bool:
        in_mesh_file = str(self.tables["mesh"].get("file", "")).lower().endswith(".mat")
        with self._named_in_errors():
            return bool(self.tables["protocol"] or (in_mesh_file and self._built_mesh(None)[1]))

    def _judge(self) -> FrameCriterion:
        """Return what tells frames from other numbers: the set-up's protocol, if it has one."""
        if not self._states_protocol or (model := self._own_model) is None:
            return FrameCriterion()

        flags = np.ones(model.n_readings, bool) if self._selected is None else self._selected

        def misfit(frame: Array) -> float:
            frame = frame[flags] if len(frame) == len(flags) else frame
            if len(frame) != model.n_readings:
                return np.inf
            # The readings may still lack their conversion, so they are never ruled out.
            return conventions(model, in_phase(frame))[0].misfit

        return FrameCriterion(misfit, tuple({model.n_readings, len(flags)}))

    def _with_protocol(self, measurement: Measurement, screen: bool = True) -> Measurement:
        """Return the measurement with the protocol that fits it, if none is stated anywhere."""
        if measurement.protocol is not None or self._states_protocol:
            return measurement
        model, data = self._own_model, _CONVERSIONS | self.tables["data"]
        transfer = None if model is None else model.evaluate(first_guess(model)).transfer.real
        unsigned = replace(measurement, magnitudes=measurement.magnitudes or data["magnitudes"])
        return identified(unsigned, transfer, data["sign"], screen)

    def _built_mesh(self, count: int | None) -> EidorsModel:
        """Return `mesh_of` the table. It is built once, since meshing a scan takes a while."""
        table = self.tables["mesh"]
        count = None if self._fixes_electrodes else count
        key = json.dumps([table, count], default=str)
        return self._meshes.get(key, lambda: mesh_of(table, self.path.parent, count))

    @property
    def _fixes_electrodes(self) -> bool:
        table = self.tables["mesh"]
        fixing = {"file", "n_electrodes", "positions", "extrude"} & set(table)
        return bool(fixing) or table.get("shape") == "head"

    @lazy
    def _meshes(self) -> Recent:
        return Recent(1)

    @lazy
    def _selected(self) -> Array | None:
        """The flags `meas_select` of an EIDORS model, if the protocol is that model's."""
        own = self._states_protocol and not self.tables["protocol"]
        return self._built_mesh(None).selected if own else None

    def _selected_from(self, measurement: Measurement) -> Measurement:
        """Return whole frames of an EIDORS model without the values that it does not select."""
        flags, given = self._selected, measurement.readings
        if flags is None or measurement.protocol or given.shape[-1] != len(flags):
            return measurement
        reference = None if measurement.reference is None else measurement.reference[..., flags]
        return replace(measurement, readings=given[:][..., flags], reference=reference)

    def _named_in_errors(self) -> AbstractContextManager[None]:
        """Put the set-up's path before an error, unless it is shipped, and so has no mistakes."""
        return nullcontext() if self.path.parent == _SHIPPED.resolve() else files.about(self.path)


def read_setup(name_or_path: files.PathLike) -> Setup:
    """Return the `Setup` in a file, or a shipped one by its name.

    Those are "disk", "kit4", "ktc2023", "pail", "pail-zigzag", "chest-adult", "chest-neonate",
    "chest-pig" and "head".

    Example:
        >>> import eitkit as ek
        >>> ek.io.read_setup("kit4").model().mesh.n_electrodes
        16
    """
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
        require_known(content, _TABLES, "the file")
        if loose := [name for name, table in content.items() if not isinstance(table, dict)]:
            raise ValueError(f"{loose[0]} must be a table. Write [{loose[0]}] above its keys.")
        setup = Setup({name: content.get(name, {}) for name in _TABLES}, path.resolve())
        require_known(setup.tables["segmentation"], ["materials", "sample"], "[segmentation]")
        _check_data(setup.tables["data"])
        if (options := setup.tables["reconstruction"]).get("method") == "linear":
            setup.tables["reconstruction"] = with_organs(setup, options)
        return setup


def read_like(
    setup: Setup, path: files.PathLike, first: Measurement, screen: bool | None
) -> Measurement:
    """Read a later part of a recording. Even a faulty one has the first's layout and protocol."""
    pattern, options = first.frames[0], setup._reading_options(screen)
    found = setup._selected_from(read_with(path, options, lambda: FrameCriterion.like(pattern)))
    if (count := found.readings.shape[-1]) != len(pattern):
        raise ValueError(f"It has {count} readings per frame, and the first had {len(pattern)}.")
    if found.protocol is not None:
        return found
    untaken = np.isnan(pattern) & (found.readings == 0)
    readings = np.where(untaken, np.nan, found.readings)
    return replace(first, readings=readings, drive_voltages=found.drive_voltages, alternatives=())


def with_organs(setup: Setup, options: dict[str, Any]) -> dict[str, Any]:
    """Return the linear method's options, with those that a chest's set-up may leave out.

    One that states no `background` means the typical organs, and the prior and the weights for
    lungs in place of the plain ones.
    """
    if str(setup.tables["mesh"].get("shape")).lower() != "chest" or "background" in options:
        return options
    stated = {"background": CONTRASTS | {OTHER: 1}, "fit": ["level"]} | options
    if options.get("prior") == "greit":
        stated["prior"] = "lungs"
    return stated | ({"normalise": "robust"} if options.get("normalise") is True else {})


def _electrodes_of(measurement: Measurement | None) -> int | None:
    """Return the number of electrodes: the protocol's, or n for n (n − 3) bare readings."""
    if measurement is None:
        return None
    if measurement.protocol is not None:
        return measurement.protocol.n_electrodes
    count = measurement.readings.shape[-1]
    n = round(1.5 + np.sqrt(count + 2.25))
    return n if n * (n - 3) == count else None


def _check_data(data: dict[str, Any]) -> None:
    kinds: dict[str, Any] = {"columns": list, "variable": str, "decimal": str, "unit": str}
    kinds |= dict.fromkeys(["drive_voltages", "reference"], str)
    kinds |= dict.fromkeys(["first_electrode", "n_electrodes", "skip", "sign"], int)
    kinds |= dict.fromkeys(["frequency", "gain", "current"], int | float)
    kinds |= dict.fromkeys(["magnitudes", "floating"], bool)
    require_known(data, list(kinds), "[data]")
    for key, value in data.items():
        positive = key not in ("frequency", "gain", "current") or (
            isinstance(value, kinds[key]) and 0 < value < np.inf
        )
        if not isinstance(value, kinds[key]) or not positive or (key == "sign" and abs(value) != 1):
            raise ValueError(
                f"{key} = {value!r} under [data] is not possible; see docs/formats.md."
            )
    Column("", data.get("unit", "")).factor  # noqa: B018  (refuses an unknown unit)
