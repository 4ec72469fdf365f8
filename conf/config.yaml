# The `game` and `algo` groups hold the files in this folder and everything that the library knows
# by name: its presets, and its tabular and deep algorithms. `--help` lists them all.
defaults:
  - _self_
  - game: leduc
  - algo: pdcfr+
  - launcher: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

iterations: 20000  # in all, also when resuming; a large game has a lower default
target: null  # stop at this exploitability
time_limit: null  # stop after this many seconds
seed: null  # of a sampling algorithm, where it is 0, or of your own rule

engine: auto  # auto, fused, triton or torch
device: cpu
dtype: null  # float32 or float64; null is the game's own
threads: null  # null is all cores, shared between the jobs of a parallel sweep
compile: false  # run the torch engine under torch.compile
compress: false  # keep a hold'em spot's state in 16 bits, in half the memory of float32

start: null  # a run folder, solution or strategy file whose policy to start from
locks: null  # a YAML or JSON file of {infoset: {action: probability}} to hold fixed
resume: null  # the folder of a run or a sweep to continue
checkpoint_every: 60  # seconds

points: 100  # evaluations, evenly spaced on a log axis
current: null  # also log the last iterate's exploitability; null is where that is cheap
response_episodes: null  # of each learned best response where scores are not exact; null follows the run
bounds: false  # also log the paper's regret bounds; needs algo.alternating=false
outputs: [tensorboard, strategy, plot, report]
progress: true

summary:  # the figure and the tables of a sweep or a bench
  cost: null  # iterations, seconds, products or nodes; null is nodes if a method samples
  budget: null  # leave out the points that cost more
  target: null  # also tabulate the cost of reaching this exploitability; null is the target above
  last: false  # score the last iterate in place of each method's answer

hydra:
  output_subdir: ${hydra_subdir:}  # .hydra
  run:
    dir: runs/${hydra.runtime.choices.game}_${hydra.runtime.choices.algo}_${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: runs/sweep_${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${job_name:}
  help:
    header: |
      Solve a game:                       torchcfr game=leduc algo=pdcfr+ algo.gamma=5
      Any OpenSpiel game:                 torchcfr game=openspiel game.spec='liars_dice(dice_sides=3)'
      Sweep:                              torchcfr -m algo=cfr+,pdcfr+
      Compare with the baselines:         torchcfr bench --help
      Solve a spot on many boards:        torchcfr boards --help
      Continue:                           torchcfr resume=RUN_FOLDER iterations=100000
      Read the answer in a browser:       torchcfr explore RUN_FOLDER
      Make data for a value network:      torchcfr values --help
      Check this machine or its GPU:      torchcfr selftest device=cuda
    footer: |
      --hydra-help lists Hydra's own flags.
