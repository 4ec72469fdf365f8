# @package _global_
# For a variant, copy this file to FOLDER/algo/NAME.yaml and run: --config-dir FOLDER algo=NAME
defaults:
  - /deep_pdcfr+_defaults@_here_  # the class's own values, which `--cfg job` prints
  - _self_

algo:
  _target_: torchcfr.deep.DeepPDCFRPlus
  # A null follows the game's size.
  # Other keys replace the defaults; docs/deep.md lists them. For example:
  # episodes: 1000  # for each player in each iteration
  # hidden: [128, 128]
  # network: my_module.make_network  # a function (inputs, outputs) -> nn.Module
