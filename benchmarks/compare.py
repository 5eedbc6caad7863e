"""Time this checkout beside an earlier commit: `python compare.py COMMIT [TASK ...]`.

The commit's packages are unpacked into a temporary folder, and use this environment's libraries.
Each task runs in a process of its own: on the commit, here, and here on one thread.
"""

import json
import os
import subprocess
import sys
import tarfile
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

from common import ROOT, report
from workloads import TASKS

HERE = Path(__file__).parent


def unpack(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def python(checkout, *arguments, **environment):
    """What Python prints with the packages of this checkout."""
    paths = os.pathsep.join(str(Path(checkout) / part) for part in ("", "meshes", "protocols"))
    environment = os.environ | environment | {"PYTHONPATH": paths}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=HERE, env=environment, check=True, stdout=subprocess.PIPE)


def row(earlier, task):
    runs = [(earlier, {}), (ROOT, {}), (ROOT, {"OMP_NUM_THREADS": "1"})]
    (then, then_peak, *then_outcome), (now, peak, *outcome), (single, *_) = (
        json.loads(python(checkout, "workloads.py", task, **settings).stdout)
        for checkout, settings in runs
    )
    outcomes = " → ".join(f"{value:.4g}" for value in then_outcome + outcome)
    return [
        TASKS[task][0],
        then,
        now,
        then / now,
        single,
        f"{then_peak:.2f} → {peak:.2f}",
        outcomes,
    ]


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(TASKS):
        sys.exit(f"Give a commit, and optionally some of the tasks {', '.join(TASKS)}.")
    with TemporaryDirectory() as earlier:
        unpack(sys.argv[1], earlier)
        for checkout in (earlier, ROOT):  # compiles the kernels
            python(checkout, "-m", "eitkit", "demo", "--out", Path(earlier) / "out")
        os.environ["EITKIT_INPUTS"] = earlier
        python(ROOT, "workloads.py", "prepare", *(sys.argv[2:] or TASKS))
        rows = [row(earlier, task) for task in sys.argv[2:] or TASKS]
    header = ["Work", "Then, s", "Now, s", "Ratio", "One thread, s", "Peak, GB", "Outcome"]
    report(f"Against commit {sys.argv[1]}", header, rows)
