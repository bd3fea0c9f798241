"""
How often sound studies warn. docs/validation.rst has the figures.

Run ``python -m tests.benchmarks.false_alarms [replicates] [first seed] [words]``. The
words choose the designs that have them in their names.
"""

import collections
import sys

import joblib

from tests.sound_designs import DESIGNS, codes_heard


def main(reps="500", first="0", words=""):
    seeds = range(int(first), int(first) + int(reps))
    for design, (size, *_) in DESIGNS.items():
        if words in design:
            jobs = (joblib.delayed(codes_heard)(design, seed) for seed in seeds)
            heard = joblib.Parallel(-1)(jobs)
            codes = collections.Counter(code for of_fit in heard for code in of_fit)
            share = sum(map(bool, heard)) / len(heard)
            print(f"{design:<46}{size:>8,}{share:>7.1%}  {dict(codes)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
