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
schemes:
  lag_0:
    label: Lag 0
    algorithm: {lag: 0}
  lag_1:
    label: Lag 1
    algorithm: {lag: 1}
  lag_2:
    label: Lag 2
    algorithm: {lag: 2}
  whole_record: {label: Whole record}
  ignoring_S:
    label: Whole record, S ignored
    prior: {S: 0}
model:
  A:
  - [1.3, -0.72]
  - [1, 0]
  G:
  - [1]
  - [0]
  C:
  - [0.4, 0.2]
  Q: 1
  R: 0.2
  S: -0.3
  noise_names: [reflectivity]
  sensor_names: [trace]
noise: {spike_rate: 0.05}
prior: {}
algorithm: {_target_: torchest.runner.algorithms.smoothers.smooth_noise, lag: null}
