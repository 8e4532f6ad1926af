# A saved run. Repeat it with: torchest experiment=THIS_FILE
runs: 200
steps: 1000
seed: 0
burn_in: 0
chunk: auto
resume: false
device: auto
dtype: float64
compile: false
data: {path: log.csv, y: null, u: null, time: t}
scenarios: {}
schemes: {}
model:
  A: 1
  C: 1
  Q: 0.1
  R: 0.1
  axes: auto
  state_names: [level]
  noise_names: [level_change]
noise: {}
prior: {}
algorithm: {_target_: torchest.runner.algorithms.faults.detect_faults, false_alarm: 0.01, tune: false}
