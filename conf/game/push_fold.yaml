# @package _global_
defaults:
  - holdem

# The small blind goes all-in or folds. Any key of game=holdem changes it. See docs/preflop.md.
game:
  flops: none
  stack: 10
  raises: a
  limp: false
