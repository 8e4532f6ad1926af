# A saved run. Repeat it with: torchest experiment=THIS_FILE
runs: 3
steps: 300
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
  strict:
    label: 1% false alarms
    algorithm: {false_alarm: 0.01}
  lenient:
    label: 10% false alarms
    algorithm: {false_alarm: 0.1}
model:
  continuous: true
  A:
  - [0, 1]
  - [-1, -0.3]
  G:
  - [0]
  - [1]
  C:
  - [1, 0]
  - [0, 1]
  - [1, 0]
  Q: 1
  R: [2, 0.3, 0.03]
  dt: 0.1
  state_names: [position, velocity]
  sensor_names: [coarse_position, speed, fine_position]
noise:
  faults:
  - {step: 60, kind: spike, index: 0, size: 8}
  - {step: 150, kind: offset, index: 1, size: 1}
  - {step: 220, kind: jump, index: 0, size: 4}
prior: {}
algorithm: {_target_: torchest.runner.algorithms.faults.detect_faults, false_alarm: 0.01, tune: false}
