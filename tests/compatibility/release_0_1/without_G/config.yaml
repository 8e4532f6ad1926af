runs: 3
steps: 100
seed: 0
burn_in: 0
chunk: auto
resume: false
device: auto
dtype: float64
compile: false
data: {path: null, y: null, u: null, time: null}
scenarios: {}
schemes: {}
model:
  A:
  - [0.9, 0.1]
  - [0, 0.5]
  C: 1
  Q: 1
  R: 1
noise: {}
prior: {}
algorithm: {_target_: torchest.runner.algorithms.filters.kalman_filter}
