import os
from collections import Counter
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Disk, Phantom

matplotlib.use("Agg")

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("EITKIT_DATA", ROOT.parent / "shared" / "data")).resolve()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark all but every seventh case of a sweep as slow. A prime mixes the parameters."""
    seen = Counter()
    for item in items:
        if item.get_closest_marker("sweep"):
            name = item.nodeid.partition("[")[0]
            if seen[name] % 7:
                item.add_marker(pytest.mark.slow)
            seen[name] += 1


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the public measurements are absent; set EITKIT_DATA (see docs/own-data.md)")
    return DATA


@pytest.fixture(scope="session")
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"gmsh does not import: {error}")
    return gmsh


@pytest.fixture(scope="session")
def model():
    mesh = ek.meshes.disk(size=0.14, edge_size=0.08)
    return ek.CEM(mesh, ek.protocols.adjacent(16, 1e-3), 0.01, basis="node")


@pytest.fixture(scope="session")
def phantom():
    return Phantom(1.0, [(Disk((0.4, 0.3), 0.25), 0.3), (Disk((-0.4, -0.2), 0.25), 3.0)])


@pytest.fixture(scope="session")
def readings(model, phantom):
    return ek.simulate(model, phantom, noise=0.003)


@pytest.fixture(scope="session")
def reference(model):
    return ek.simulate(model, 1.0, noise=0.003, seed=1)


@pytest.fixture(scope="session")
def image(model, readings):
    return ek.reconstruct(model, readings)
