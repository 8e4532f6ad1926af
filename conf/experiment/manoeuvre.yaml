# @package _global_
# A target whose two turns the filters are not told: one model with a small or a large Q, and the IMM
defaults:
  - override /model: radar

runs: 500
steps: 120
model:
  f: torchest.models.examples.manoeuvre_f
  R: [100, 2.5e-5]
  x0: [2000, -1000, 0, 30]
  P0: [900, 900, 4, 4]

schemes:
  small_q:
    label: Straight, small Q
    prior: {f: torchest.models.examples.radar_f}
    algorithm: {name: extended_kalman_filter}
  large_q:
    label: Straight, large Q
    prior: {f: torchest.models.examples.radar_f, Q: 9}
    algorithm: {name: extended_kalman_filter}
  imm:
    label: IMM
    prior: {f: torchest.models.examples.turning_f, parameters: {turn: 0}}
    algorithm:
      name: imm_filter
      modes: [{name: straight}, {name: left, turn: 0.1, Q: 1}, {name: right, turn: -0.1, Q: 1}]
      transition: [[0.97, 0.015, 0.015], [0.06, 0.94, 0], [0.06, 0, 0.94]]
