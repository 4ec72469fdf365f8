version: 1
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
  name: kuhn
  _target_: torchcfr.load_game
  source: kuhn
  max_histories: 2000000
algo:
  name: cfr+
  _target_: torchcfr.minimizers.CFRPlus
  alternating: true
  gamma: 1.0
import_path:
- /tmp/project
