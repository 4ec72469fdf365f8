version: 1
iterations: 10
target: null
time_limit: null
engine: torch
device: cpu
dtype: null
threads: null
compile: false
compress: false
start: null
locks: null
resume: null
checkpoint_every: 60
points: 2
current: null
response_episodes: null
bounds: false
outputs: []
progress: false
game:
  name: file
  _target_: torchcfr.experiment.catalogue.file_game
  path: /tmp/project/short.game
  names: null
  payoffs: null
  decimal: null
  max_histories: null
algo:
  name: cfr+
  _target_: torchcfr.minimizers.CFRPlus
  alternating: true
  gamma: 1.0
import_path:
- /tmp/project
