# @package _global_
# A spike, a sensor's offset and a jump: how often each is found, how late, and the false alarms
defaults:
  - override /model: three_sensors
  - override /algorithm: detect_faults

runs: 1000
steps: 300
noise:
  faults:
    - {step: 60, kind: spike, index: 0, size: 8}
    - {step: 150, kind: offset, index: 1, size: 1}
    - {step: 220, kind: jump, index: 0, size: 4}

schemes:
  strict: {label: 1% false alarms, algorithm: {false_alarm: 0.01}}
  lenient: {label: 10% false alarms, algorithm: {false_alarm: 0.1}}
