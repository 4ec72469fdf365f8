# @package _global_
defaults:
  - /rebel_defaults@_here_  # the class's own values, which `--cfg job` prints
  - _self_

points: 5  # each searches the whole public tree, which can take as long as several iterations
