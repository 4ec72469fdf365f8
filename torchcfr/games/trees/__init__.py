"""Games whose histories are listed."""
