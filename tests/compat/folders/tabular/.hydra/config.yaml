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
  _target_: torchcfr.minimizers.PDCFRPlus
  alternating: true
  alpha: 2.3
  gamma: 4
