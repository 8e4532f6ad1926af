# @package _global_
# A motor with three states, whose drive fails and whose current sensor jumps
defaults:
  - override /model: motor_arm
  - override /algorithm: separate_bias_filter

runs: 200
steps: 1500
burn_in: 100

schemes:
  separate_bias: {label: Separate bias, algorithm: {weakening: 5}}
  ekf_constant:
    label: EKF, constant bias
    algorithm: {name: extended_kalman_filter}
  ekf_random_walk:
    label: EKF, random-walk bias
    algorithm: {name: extended_kalman_filter, bias_variance: [1.0e-4, 1.0e-5]}
