"""Loaders: from presets, OpenSpiel, matrices, files and hold'em spots to a `Game`."""

from torchcfr.games import restricted  # noqa: F401  (`Game.lock` finds it by its kind)
