"""`torchcfr bench`, `boards`, `selftest` and `values`. `torchcfr explore` is in `explorer/`."""
