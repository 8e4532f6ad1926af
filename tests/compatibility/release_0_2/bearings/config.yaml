# A saved run. Repeat it with: torchest experiment=THIS_FILE
runs: 3
steps: 60
seed: 0
burn_in: 0
chunk: auto
resume: false
device: auto
dtype: float64
compile: false
data: {path: null, y: null, u: null, time: null}
scenarios: {}
schemes:
  extended_filter:
    label: Extended filter
    algorithm: {name: extended_kalman_filter}
  unscented_filter:
    label: Unscented filter
    algorithm: {name: unscented_kalman_filter}
  extended_smoother:
    label: Extended smoother
    algorithm: {name: smooth}
  unscented_smoother:
    label: Unscented smoother
    algorithm: {name: smooth, method: unscented}
model:
  f: torchest.models.examples.radar_f
  h: torchest.models.examples.radar_h
  angles: [1]
  G:
  - [0.5, 0]
  - [0, 0.5]
  - [1, 0]
  - [0, 1]
  Q: 0.01
  R: [1, 0.01]
  x0: [-200, 150, 0, -5]
  P0: [900, 900, 0.25, 0.25]
  state_names: [x, y, vx, vy]
  sensor_names: [range, bearing]
  noise_names: [ax, ay]
noise: {}
prior: {}
algorithm: {_target_: torchest.runner.algorithms.filters.kalman_filter, robust: false}
