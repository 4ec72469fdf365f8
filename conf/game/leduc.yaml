# For another game, copy this file to FOLDER/game/NAME.yaml and run: --config-dir FOLDER game=NAME
defaults:
  - /leduc_defaults@_here_  # the library's max_histories
  - _self_

_target_: torchcfr.load_game  # any function that returns a game; the other keys are its arguments
source: leduc  # a preset, an OpenSpiel string such as "liars_dice(dice_sides=3)", or a file
