"""Every tabular rule on the suites, after 1,000 iterations. No figure here is a time.

python benchmarks/rules.py [paper] [larger] [holdem] [libratus]

Trials are kept in runs/rules, so a stopped run continues.
"""

import sys

import torchcfr
from torchcfr.minimizers import ALGORITHMS

if __name__ == "__main__":
    suites = sys.argv[1:] or ["paper", "larger", "holdem"]
    study = torchcfr.compare(suites, list(ALGORITHMS), 1000, folder="runs/rules", progress=True)
    print(study.to_markdown(transpose=True))
