"""Phantom Tic-Tac-Toe and Dark Hex, built without listing their histories."""
