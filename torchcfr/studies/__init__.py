"""Comparisons of methods on games: running them, and their figure and tables."""

from torchcfr.studies.running import compare
from torchcfr.studies.study import Study, Trial
from torchcfr.studies.suites import BASELINES, SUITES

__all__ = ["BASELINES", "SUITES", "Study", "Trial", "compare"]
