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
  weakening_1:
    label: Weakening 1
    algorithm: {weakening: 1}
  weakening_2:
    label: Weakening 2
    algorithm: {weakening: 2}
  weakening_5:
    label: Weakening 5
    algorithm: {weakening: 5}
  weakening_10:
    label: Weakening 10
    algorithm: {weakening: 10}
  ekf_constant:
    label: EKF, constant bias
    algorithm: {name: extended_kalman_filter}
  ekf_random_walk:
    label: EKF, random-walk bias
    algorithm: {name: extended_kalman_filter, bias_variance: 0.0001}
model: {f: torchest.models.examples.zhou_wang_f, h: torchest.models.examples.zhou_wang_h, G: 0.1, Q: 0.0005, R: 0.001,
  S: 0.00032, w_mean: 0.02, v_mean: -0.06, x0: 0, P0: 0, b0: 0.01, Pb0: 0.1, u: 1, bias: torchest.models.examples.zhou_wang_bias}
noise: {}
prior: {x0: -0.05, P0: 1}
algorithm: {_target_: torchest.runner.algorithms.nonlinear.separate_bias_filter, weakening: 1, forgetting: 0.95,
  fading: true}
