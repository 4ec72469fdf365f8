# @package _global_
# A sweep as a Slurm job array. Needs the `submitit` extra.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    partition: null
    cpus_per_task: 2
    mem_gb: 8
    gpus_per_node: ${job_gpus:}  # 1 with device=cuda
    # A new folder for each command, since submitit unpickles what it finds there.
    submitit_folder: ${hydra.sweep.dir}/.submitit/${now:%Y-%m-%d_%H-%M-%S_%f}/%j
    timeout_min: 240
    max_num_timeout: 10  # a job that runs out of time is queued again, and continues
