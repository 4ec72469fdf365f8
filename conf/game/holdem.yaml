# @package _global_
iterations: 1000
node: ""  # the line to export and draw, such as check/bet/call/7c

# A null is taken from the file at `path`, or else from the default spot. See docs/holdem.md.
game:
  _target_: torchcfr.experiment.holdem.make_spot
  job: torchcfr.experiment.holdem.HoldemJob
  path: null  # a YAML file with the keys below, or another solver's file
  configuration: null  # which of several in an export of wasm-postflop
  board: null
  pot: null
  stack: null
  oop: null
  ip: null
  bets: null
  raises: null
  donks: null
  min_bet: null
  big_blind: null
  add_allin: null
  force_allin: null
  merge: null
  rake: null
  rake_cap: null
  payouts: null
  others: null
  symmetry: null
  # With flops, play starts before the flop, and there is no default spot. See docs/preflop.md.
  flops: null
  blinds: null
  ante: null
  dead: null
  small_blind: null
  limp: null
