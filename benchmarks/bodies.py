"""The defaults on sound readings of many kinds of body: `python bodies.py [FIRST_SEED]`."""

import sys
import warnings
from collections import Counter

from joblib import Parallel, delayed

from common import report
from eitkit.cases.bodies import FLAT_BODIES, SOLID_BODIES, VERDICTS, Case


def verdict(case):
    warnings.simplefilter("ignore")
    return case.verdict()


if __name__ == "__main__":
    first, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 0, []
    for name, bodies, count in [("2D", FLAT_BODIES, 280), ("3D", SOLID_BODIES, 60)]:
        cases = [Case.random(seed, bodies) for seed in range(first, first + count)]
        verdicts = Parallel(-1)(delayed(verdict)(case) for case in cases)
        rows.append([name, count, *(Counter(verdicts)[kind] for kind in VERDICTS)])
        for case, found in zip(cases, verdicts, strict=True):
            if found in VERDICTS[-3:]:
                print(f"{found}: {case}")
    report("Sound readings of any body", ["Bodies", "Cases", *map(str.capitalize, VERDICTS)], rows)
