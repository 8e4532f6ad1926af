# @package _global_
# R grows fivefold at step 1000, and Q tenfold at 2000: the first values kept, adapted, and the truth known
defaults:
  - override /model: custom

runs: 200
steps: 3000
model: {A: 0.9, C: 1, Q: torchest.models.examples.changing_q, R: torchest.models.examples.changing_r}

schemes:
  fixed: {label: First Q and R, prior: {Q: 0.2, R: 1}}
  adaptive: {label: Adaptive, prior: {Q: 0.2, R: 1}, algorithm: {name: adaptive_filter}}
  known: {label: True Q and R}
