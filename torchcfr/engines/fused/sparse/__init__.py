"""The layout for payoffs that list their entries."""
