runs: 200
steps: 1000
seed: 0
burn_in: 0
chunk: auto
resume: false
device: auto
dtype: float64
compile: false
data:
  path: /old/site-packages/torchest/runner/samples/nile.csv
  y: [volume]
  u: null
  time: year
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
algorithm: {_target_: torchest.runner.algorithms.noise.maximum_likelihood, structure: diagonal, pool: false, max_iterations: 200,
  tolerance: 0.0001}
