"""Driving an engine: starts, stopping, resuming and the gradient of the value."""

from torchcfr.solver.solver import Solver, solve

__all__ = ["Solver", "solve"]
