# @package _global_
node: ""  # the line to export and draw, such as check/bet

game:
  _target_: torchcfr.games.holdem.hunl_subgame
  job: torchcfr.experiment.holdem.HoldemJob
  number: 3
  dir: null  # the folder of the Libratus endgames; null is $TORCHCFR_LIBRATUS
