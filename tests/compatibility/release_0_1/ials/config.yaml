runs: 3
steps: 100
seed: 4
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
  - [0.732, -0.086]
  - [0.172, 0.99]
  G:
  - [1, 0]
  - [0, 0.2]
  C:
  - [1, 0]
  - [0, 1]
  Q: [0.5, 0.2]
  R: [1, 2]
noise: {missing: 0.2}
prior:
  Q: [50, 20]
  R: [0.01, 0.01]
algorithm: {_target_: torchest.runner.algorithms.noise.ials, lags: 15, structure: diagonal, pool: false, max_iterations: 50,
  tolerance: 0.0001, max_condition: 1000.0}
