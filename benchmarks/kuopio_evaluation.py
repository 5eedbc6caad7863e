"""Score a folder that is laid out as the evaluation data of the Kuopio Tomography Challenge 2023.

It holds evaluation_datasets/level<k>/{ref,data1,data2,data3}.mat and
GroundTruths/level_<k>/<i>_true.mat. A target scores at most 1, and all 21 at most 21.
"""

import argparse
import sys
from itertools import groupby

import eitkit as ek
from common import report, timed
from eitkit.cases import kuopio


def scored(target, sample):
    def labels():
        image = ek.reconstruct(target.model, target.readings, reference=target.calibration)
        return image.segment(kuopio.MATERIALS, sample=sample).grid(256)

    seconds, found = timed(labels)
    return ek.metrics.ktc_score(found, target.truth), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--levels", type=int, nargs="+", choices=kuopio.LEVELS)
    parser.add_argument("--plain", action="store_true", help="one best fit, without sampling")
    flags = parser.parse_args()
    targets, rows = kuopio.evaluation(flags.folder, flags.levels or kuopio.LEVELS), []
    for level, own in groupby(targets, lambda target: target.level):
        scores, seconds = zip(*(scored(target, not flags.plain) for target in own), strict=True)
        rows.append([level, *scores, sum(scores), max(seconds)])
    report("Scores", ["Level", "1", "2", "3", "Sum", "Slowest, s"], rows)
    print(f"\nTotal: {sum(row[4] for row in rows):.2f} of {3 * len(rows)}")


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(str(error))
