version: 1
iterations: 2
target: null
time_limit: null
engine: auto
device: cpu
dtype: null
threads: null
compile: false
compress: false
start: null
locks: null
resume: null
checkpoint_every: 60
points: 100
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
seed: 0
algo:
  name: outcome_mccfr
  _target_: torchcfr.deep.OutcomeMCCFR
  episodes: 20
  minimizer: cfr
  exploration: 0.6
  job: torchcfr.experiment.deep.DeepJob
import_path:
- /tmp/project
