# @package _global_
iterations: 200
seed: 0

algo:
  _target_: torchcfr.deep.DeepCFR
  job: torchcfr.experiment.deep.DeepJob
  episodes: 10000  # for each player in each iteration
  gamma: 1.0  # the average weighs iteration t by t^gamma
  hidden: [64, 64]
  learning_rate: 0.005
  batch_size: 512
  steps: 50  # of each fit of a regret network
  policy_steps: 15
  capacity: 100000  # the rows of each buffer
  alpha: 1.0
  reinitialize: false  # whether each fit of the regrets starts from new weights
  network: null  # the dotted path of a function (inputs, outputs) -> nn.Module
