iterations: 3
target: null
time_limit: null
engine: auto
device: cpu
dtype: null
threads: null
compile: false
start: null
locks: null
resume: null
checkpoint_every: 60
points: 5
bounds: false
outputs: []
progress: false
game:
  _target_: torchcfr.load_game
  source: kuhn
  max_histories: 2000000
seed: 0
algo:
  _target_: torchcfr.deep.DeepPDCFRPlus
  job: torchcfr.experiment.deep.DeepJob
  episodes: 50
  gamma: 2.0
  hidden:
  - 8
  learning_rate: 0.005
  batch_size: 512
  steps: 3
  policy_steps: 15
  capacity: 200
  alpha: 2.3
  exploration: 0.6
  baseline_steps: 5
  prediction_steps: 10
  network: null
