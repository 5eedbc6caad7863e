"""The product, installed outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest

from conftest import DATA, ROOT

pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def installed(folder, *sources):
    """A new environment with the product and its own choice of dependencies."""
    run(sys.executable, "-m", "venv", "--without-pip", folder / "env")
    python = folder / "env" / "bin" / "python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-compile", *sources)
    return python


def use(python, folder, has_gmsh=True, **environment):
    """The demos, the set-ups, and a real reconstruction where the measurements are at hand."""
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": ""} | environment}
    run(python.with_name("eitkit"), "demo", **options)
    assert np.load(folder / "out" / "demo.npz")["converged"]
    run(python.with_name("eitkit"), "lungs", "--demo", **options)
    assert "no medical device" in (folder / "out" / "demo.html").read_text("utf-8")
    shipped = sorted(path.stem for path in (ROOT / "eitkit" / "io" / "setups").glob("*.toml"))
    script = "import eitkit, sys\nfor n in sys.argv[1:]: print(eitkit.io.read_setup(n).model())"
    if has_gmsh:
        assert run(python, "-c", script, *shipped, **options).count("CEM(") == len(shipped) > 0
    if (kit4 := DATA / "kit4").is_dir():
        files = [kit4 / "datamat_4_1.mat", "--reference", kit4 / "datamat_1_0.mat"]
        run(
            python.with_name("eitkit"),
            "reconstruct",
            *files,
            "--setup",
            "kit4",
            "--out",
            "out",
            **options,
        )
        assert np.load(folder / "out" / "datamat_4_1.npz")["converged"]
    return options


def test_from_a_git_url(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    use(installed(tmp_path, f"git+{ROOT.as_uri()}"), tmp_path)


def test_a_wheel_that_is_read_only_without_gmsh_and_metis(tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    python = installed(tmp_path, next(tmp_path.glob("*.whl")))
    packages = next(tmp_path.glob("env/lib/*/site-packages"))
    shutil.rmtree(packages / "pymetis", ignore_errors=True)
    (packages / "gmsh.py").write_text(
        "raise OSError('libGLU.so.1: cannot open shared object file')"
    )
    # Permissions do not stop root, but a file in the place of each cache's folder does.
    for module in packages.glob("eit*/**/__init__.py"):
        (module.parent / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    options = use(python, tmp_path, False, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    code = "import eitkit\ntry: eitkit.meshes.ellipse((1, 2))\nexcept ImportError as e: print(e)"
    assert "libglu" in run(python, "-c", code, **options).lower()
    assert not list(tmp_path.rglob("*.nbi"))


def test_the_lowest_versions_that_we_declare(tmp_path):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"][
        "dependencies"
    ]
    python = installed(
        tmp_path, ROOT, *(re.sub(r">=([\d.]+)(,<[\d.]+)?", r"==\1", line) for line in declared)
    )
    options = use(python, tmp_path)
    script = """
import eitkit as ek, threadpoolctl
from eitkit.linalg import ordering
model = ek.CEM(ek.meshes.ellipse((1, 0.8)), ek.protocols.adjacent(16), basis="node")
readings = ek.simulate(model, ek.synthetic.random_phantom(model.mesh), noise=0.005)
for options in ({"pixels": 80}, {"method": "mlsqr"}, {"method": "linear"}):
    assert ek.reconstruct(model, readings, **options).findings == ()
assert any("scipy" in pool["filepath"] for pool in threadpoolctl.threadpool_info())
ordering.pymetis = None
assert ek.reconstruct(model.replace(order=1), readings).converged
"""
    run(python, "-c", script, **options)
