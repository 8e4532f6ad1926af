# @package _global_
# Real data: the noise and the level of the Nile's yearly flow, 1871-1970
# The series is in the public domain. Cobb (1978), The problem of the Nile, Biometrika 65(2).
defaults:
  - override /model: local_level
  - override /algorithm: maximum_likelihood

data:
  path: ${sample:nile.csv}
  y: [volume]
  time: year
