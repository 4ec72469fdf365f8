# @package _global_
iterations: 1000
seed: 0

algo:
  _target_: torchcfr.deep.ExternalMCCFR
  job: torchcfr.experiment.deep.DeepJob
  episodes: 1000  # for each player in each iteration
  minimizer: cfr  # whose rule and discounts update the tables
