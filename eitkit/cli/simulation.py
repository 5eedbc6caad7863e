"""`eitkit simulate`: from the table [simulation] of a set-up file to a data set."""

import runpy
from dataclasses import fields
from typing import Any

import numpy as np

from eitkit.batch import write_dataset
from eitkit.calibration import calibrate
from eitkit.forward import CEM
from eitkit.io import Setup, files
from eitkit.io.keys import call
from eitkit.synthetic import Noise


def run(
    setup: Setup, like: str | None, out: str, trust: bool, hdf5: str | None, **flags: Any
) -> int:
    """Write or resume the data set."""
    options = dict(setup.tables["simulation"])
    options |= {name: value for name, value in flags.items() if value is not None}
    if isinstance(grid := options.get("grid"), list) and len(grid) == 1:
        options["grid"] = grid[0]
    stated = options.pop("hdf5", None)
    noise: Any = options.get("noise")
    measured = setup.path.parent / str(noise["like"]) if _is_like(noise) else None
    model = setup.model(setup.read(source) if (source := like or measured) else None)
    with files.about(setup.path):
        if isinstance(noise, dict):
            options["noise"] = _noise(setup, model, dict(noise))
        if isinstance(options.get("phantom"), str):
            options["phantom"] = _function(setup, options["phantom"], trust)
        elif trust:
            raise ValueError("It names no Python file for its phantoms. Drop --trust.")
    print(model)
    print(samples := call(write_dataset, options, "simulation", {"model": model, "folder": out}))
    if hdf5 or stated:
        samples.to_hdf5(path := hdf5 or f"{out}/{stated}")
        print(f"Wrote {path}.")
    return 0


def _is_like(noise: Any) -> bool:
    return isinstance(noise, dict) and "like" in noise


def _noise(setup: Setup, model: CEM, table: dict[str, Any]) -> Noise:
    """Return the noise of a table, whose key `like` may name a reference and further readings."""
    found = {}
    if "like" in table:
        names = [table.pop("like"), *np.ravel(table.pop("others", []))]
        _, reference, *others = setup.load(*(setup.path.parent / str(name) for name in names))
        calibration = calibrate(model, np.atleast_2d(reference)[0])
        noise = Noise.like(calibration, np.vstack(others) if others else None)
        found = {own.name: getattr(noise, own.name) for own in fields(noise)}
    return call(Noise, table, "simulation.noise", found)


def _function(setup: Setup, name: str, trust: bool) -> Any:
    """Return the function that "file.py:function" names."""
    file, _, function = name.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f'phantom must be a table, or "file.py:function"; not {name!r}.')
    if not trust:
        raise ValueError(f"It asks to run the Python code in {file}. If you trust it, add --trust.")
    if not callable(found := runpy.run_path(str(setup.path.parent / file)).get(function)):
        raise ValueError(f"{file} defines no function {function!r}. Correct the name.")
    return found
