"""One loop that drives an engine. Begin with `solver.py`."""

from torchcfr.solver.solver import Solver, solve

__all__ = ["Solver", "solve"]
