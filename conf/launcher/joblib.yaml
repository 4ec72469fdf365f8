# @package _global_
# A sweep on this machine's cores. Needs the `joblib` extra.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1  # as many as the cores allow
    batch_size: "1"  # jobs differ too much in length to be handed out in batches
