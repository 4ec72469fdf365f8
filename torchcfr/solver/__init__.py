"""Driving an engine: starts, stopping, resuming and the gradient of the value."""

from torchcfr.solver.run import solve
from torchcfr.solver.solver import Solver

__all__ = ["Solver", "solve"]
