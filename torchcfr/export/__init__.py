"""Strategies by name, as CSV and JSON. docs/format.md defines the files."""

from torchcfr.export.read import load_policy

__all__ = ["load_policy"]
