"""Compiling CPU kernels with numba: the cache, explicit vectors and threads.

Every use of numba's internals is in this folder.
"""
