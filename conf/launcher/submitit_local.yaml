# @package _global_
# A sweep through submitit on this machine: a rehearsal for Slurm. Needs the `submitit` extra.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 1440
    gpus_per_node: ${job_gpus:}  # 1 with device=cuda
    # A new folder for each command, since submitit unpickles what it finds there.
    submitit_folder: ${hydra.sweep.dir}/.submitit/${now:%Y-%m-%d_%H-%M-%S_%f}/%j
