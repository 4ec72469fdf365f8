"""The experiments of Xu et al. 2024: `python -m torchcfr.experiment.reproduce`."""
