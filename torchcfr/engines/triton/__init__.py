"""The Triton engine: kernels for a GPU, which Triton's interpreter also runs on a CPU."""

DEVICES = ("cuda",)
