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
schemes: {}
model:
  continuous: true
  A:
  - [0, 1]
  - [0, 0]
  C:
  - [1, 0]
  Q: [1.0e-22, 1.0e-26]
  R: 1.0e-22
  dt: 1
  axes: auto
  state_names: [phase, frequency]
noise: {}
prior: {}
algorithm: {_target_: torchest.runner.algorithms.smoothers.smooth, robust: false, method: extended, alpha: 1.0,
  beta: 2.0, kappa: 0.0, bias_variance: 0.0}
