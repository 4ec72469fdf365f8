"""Compiling CPU kernels with numba: the cache, explicit vectors and threads."""
