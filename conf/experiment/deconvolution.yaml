# @package _global_
# Seismic reflectivity from a trace: the gain from a longer lag, and from knowing S
defaults:
  - override /model: seismic
  - override /noise: sparse
  - override /algorithm: smooth_noise

runs: 2000
steps: 200

schemes:
  lag_0: {label: Lag 0, algorithm: {lag: 0}}
  lag_1: {label: Lag 1, algorithm: {lag: 1}}
  lag_2: {label: Lag 2, algorithm: {lag: 2}}
  whole_record: {label: Whole record}
  ignoring_S: {label: "Whole record, S ignored", prior: {S: 0}}
