# @package _global_
# Q and R of a level, when some readings are outliers or the noise has heavy tails
defaults:
  - override /model: local_level
  - override /algorithm: estimate_noise

runs: 50
steps: 1000
model: {Q: 0.1}

scenarios:
  spikes: {label: 1% spikes, noise: {name: outliers}}
  heavy_tails: {label: Student-t noise, noise: {name: heavy_tails}}

schemes:
  plain: {label: Plain}
  robust: {label: Robust, algorithm: {robust: true}}
