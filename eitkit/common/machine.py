"""What this process may use of its machine: cores, memory, and a Python for further processes."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    """Return the number of cores that this process may run on, within any quota of its time."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([own, *_quotas()])


def memory() -> float:
    """Return the bytes of this machine, container or Slurm job; infinite if nothing tells."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(float((folder / name).read_text()))
    # Slurm states MiB, and 0 for all of a node's memory. It may enforce them without a group.
    for names in (["SLURM_MEM_PER_NODE"], ["SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"]):
        with suppress(KeyError, ValueError):
            size, count = [*(int(os.environ[name]) for name in names), 1][:2]
            limits.append(size * count * 2**20 or float("inf"))
    return min(limits)


def runs_python() -> bool:
    """Return whether `sys.executable` is Python. Within QGIS or uWSGI it is that program."""
    name = Path(sys.executable or "").name.lower()
    return name.startswith(("python", "pypy")) and not hasattr(sys, "frozen")


def python() -> Path | None:
    """Return the interpreter of this installation, or None if it has none that can be started."""
    if runs_python():
        return Path(sys.executable)
    names = "bin/python{}.{}".format(*sys.version_info), "python.exe", "Scripts/python.exe"
    return next((path for name in names if (path := Path(sys.exec_prefix, name)).is_file()), None)


@cache
def _quotas() -> list[int]:
    """Return each quota of processor time that applies, in whole cores."""
    quotas = []
    for folder in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                quotas += [-(-quota // period)] * (quota > 0)
    return quotas


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and of its parents, of either version."""
    yield from (_GROUPS, _GROUPS / controller)  # a container sees its own group as the root
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root, group = _GROUPS / (controllers and controller), Path(name.lstrip("/"))
                yield from (root / own for own in (group, *group.parents))
