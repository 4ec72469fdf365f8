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
  name: openspiel
  _target_: torchcfr.experiment.catalogue.openspiel_game
  spec: dark_hex(board_size=2)
  max_histories: null
algo:
  name: cfr+
  _target_: torchcfr.minimizers.CFRPlus
  alternating: true
  gamma: 1.0
import_path:
- /tmp/project
