"""Loaders: from presets, OpenSpiel, matrices, files and hold'em spots to a `Game`."""
