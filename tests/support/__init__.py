"""What tests share: independent twins, reference figures, and ways to run the command."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
