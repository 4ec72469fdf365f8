"""Saved solutions: the container, and games and minimizers as data."""
