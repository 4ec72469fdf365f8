"""Sampling methods on a built poker: its episodes, its networks and their exact scores."""
