# @package _global_
# A model from half of each run: how often its order is right, and how well it predicts the rest
defaults:
  - override /algorithm: identify

runs: 100
steps: 4000

scenarios:
  two_state: {label: Two states, model: {name: two_state}}
  mixed_units: {label: Mixed units, model: {name: mixed_units}}
