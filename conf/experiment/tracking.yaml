# @package _global_
# A target in the plane with dropouts: the filter against the smoother
defaults:
  - override /model: constant_velocity
  - override /noise: dropouts

runs: 500
steps: 200

model:
  axes: 2
  dt: 0.1
  R: 0.5
  P0: 1

noise:
  outages: [[80, 105]]

schemes:
  filter: {label: Filter, algorithm: {name: kalman_filter}}
  smoother: {label: Smoother, algorithm: {name: smooth}}
