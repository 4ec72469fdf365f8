"""Games from OpenSpiel. Only the modules that need pyspiel import it."""
