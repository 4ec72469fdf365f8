# @package _global_
# A sweep through submitit on this machine: a rehearsal for Slurm. Needs the `submitit` extra.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 1440
