"""Share the first run's compilation with a second process, since numba compiles on one core.

While this process compiles the factorisation and the solve, the other compiles the kernels that
come after them, and leaves those in numba's cache. If it fails or is late, they are compiled here.
"""

import os
import subprocess
import sys
import threading
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np
from numba.core import event

from eit_meshes import Mesh
from eitkit.forward.space import Space
from eitkit.forward.stiffness import Stiffness
from eitkit.linalg import dense
from eitkit.linalg.schedule import schedule
from eitkit.linalg.substitution import SparseTriangular
from eitkit.linalg.supernodes import analyse
from eitkit.linalg.threads import thread_count


def compilation_shared() -> AbstractContextManager[object]:
    """Return a context that starts the second process if a kernel is missing from the cache."""
    return event.install_listener("numba:compile", _Starter())


def compile_later_kernels() -> None:
    """Call the kernels that follow a solve, on one triangle, in the order they are needed."""
    triangle = Mesh(np.eye(3, 2), [[0, 1, 2]], [[[0, 1]], [[1, 2]]])
    stiffness, fields = Stiffness(Space(triangle, 1), "cell"), np.ones((3, 8))
    order, tree = analyse(stiffness.rows, stiffness.columns, np.arange(3), 1)
    factor = SparseTriangular(order, tree, schedule(tree, 1), np.ones(tree.panel_starts[-1]))
    stiffness.sensitivities(fields, fields, np.zeros((1, 2), int), np.eye(1))
    dense.gram(np.ones((64, 64)))
    factor.forward(fields)
    stiffness.traces(fields, fields)


class _Starter(event.Listener):
    def __init__(self) -> None:
        # In a frozen application, `sys.executable` is the application itself.
        self._wanted = thread_count() > 1 and bool(sys.executable) and not hasattr(sys, "frozen")

    def on_start(self, event: Any) -> None:
        if self._wanted and event.data["dispatcher"].stats.cache_path is not None:
            self._wanted = False
            threading.Thread(target=_run, daemon=True).start()

    def on_end(self, event: Any) -> None:
        pass


def _run() -> None:
    code = f"import {__name__} as module; module.compile_later_kernels()"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    silent: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with suppress(OSError):
        subprocess.run([sys.executable, "-P", "-c", code], env=environment, **silent)
