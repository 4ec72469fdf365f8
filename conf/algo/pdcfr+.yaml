# For a variant, copy this file to FOLDER/algo/NAME.yaml and run: --config-dir FOLDER algo=NAME
defaults:
  - /pdcfr+_defaults@_here_  # the class's own values, which `--cfg job` prints
  - _self_

_target_: torchcfr.minimizers.PDCFRPlus
# Any other key is an argument of that class, and replaces its default. For example:
# alpha: 1.5  # after iteration t, regrets are discounted by t^alpha / (t^alpha + 1)
# gamma: 2  # the average weighs iteration t by t^gamma
# alternating: false  # update both players at once
