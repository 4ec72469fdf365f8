# @package _global_
iterations: 1000
seed: 0

algo:
  _target_: torchcfr.deep.OutcomeMCCFR
  job: torchcfr.experiment.deep.DeepJob
  episodes: 1000  # for each player in each iteration
  minimizer: cfr  # whose rule and discounts update the tables
  exploration: 0.6  # the share of uniform play in the traverser's sampling
