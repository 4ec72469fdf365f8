iterations: 30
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
algo:
  _target_: torchcfr.minimizers.HSDCFR
  alternating: true
  alpha: 1.0
  beta: -1.0
  gamma: 30.0
  horizon: null
