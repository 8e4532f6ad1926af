# @package _global_
# Range and bearing through 180 degrees: the extended and the unscented filter, and their smoothers
defaults:
  - override /model: radar

runs: 1000
steps: 60

schemes:
  extended_filter: {label: Extended filter, algorithm: {name: extended_kalman_filter}}
  unscented_filter: {label: Unscented filter, algorithm: {name: unscented_kalman_filter}}
  extended_smoother: {label: Extended smoother, algorithm: {name: smooth}}
  unscented_smoother: {label: Unscented smoother, algorithm: {name: smooth, method: unscented}}
