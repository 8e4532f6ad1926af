# @package _global_
# Zhou and Wang's example: four weakening factors beside two extended Kalman filters
defaults:
  - override /model: zhou_wang
  - override /algorithm: separate_bias_filter

runs: 200
steps: 2000
burn_in: 100

prior:
  x0: -0.05
  P0: 1

schemes:
  weakening_1: {label: Weakening 1, algorithm: {weakening: 1}}
  weakening_2: {label: Weakening 2, algorithm: {weakening: 2}}
  weakening_5: {label: Weakening 5, algorithm: {weakening: 5}}
  weakening_10: {label: Weakening 10, algorithm: {weakening: 10}}
  ekf_constant:
    label: EKF, constant bias
    algorithm: {name: extended_kalman_filter}
  ekf_random_walk:
    label: EKF, random-walk bias
    algorithm: {name: extended_kalman_filter, bias_variance: 1.0e-4}
