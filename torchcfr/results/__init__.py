"""The solution of a solve, and reading and writing it."""
