# @package _global_
iterations: 200
seed: 0

algo:
  _target_: torchcfr.deep.DeepPDCFRPlus
  job: torchcfr.experiment.deep.DeepJob
  episodes: 10000  # for each player in each iteration
  gamma: 2.0  # the average weighs iteration t by t^gamma
  hidden: [64, 64]
  learning_rate: 0.005
  batch_size: 512
  steps: 50  # of each fit of a regret network
  policy_steps: 15
  capacity: 100000  # the rows of each buffer
  alpha: 2.3
  exploration: 0.6  # the share of uniform play in the traverser's sampling
  baseline_steps: 5  # 0 does without the baseline
  prediction_steps: 10
  network: null  # the dotted path of a function (inputs, outputs) -> nn.Module
