"""The fused engine for hold'em, and its kernels."""
