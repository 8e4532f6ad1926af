# A saved run. Repeat it with: torchest experiment=THIS_FILE
runs: 6
steps: 120
seed: 0
burn_in: 0
chunk: 2
resume: false
device: auto
dtype: float64
compile: false
data: {path: null, y: null, u: null, time: null}
scenarios: {}
schemes: {}
model:
  A: 1
  C: 1
  Q: 1
  R: 1
  axes: auto
  state_names: [level]
  noise_names: [level_change]
noise: {}
prior: {}
algorithm: {_target_: torchest.runner.algorithms.noise.maximum_likelihood, robust: false, structure: diagonal, pool: false,
  intervals: null, max_iterations: 200, tolerance: 0.0001}
