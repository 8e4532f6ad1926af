# @package _global_
# A sensor that cannot tell x from -x: only the particle filter is consistent
defaults:
  - override /model: squared

runs: 300
steps: 30

schemes:
  extended: {label: Extended, algorithm: {name: extended_kalman_filter}}
  unscented: {label: Unscented, algorithm: {name: unscented_kalman_filter}}
  particles: {label: Particles, algorithm: {name: particle_filter, particles: 4000}}
