# @package _global_
# A smoothed estimate whose error band shrinks as three sensors are added
defaults:
  - override /model: three_sensors
  - override /algorithm: add_channel

runs: 500
steps: 200

schemes:
  one_sensor: {label: Coarse position, algorithm: {channels: 1}}
  two_sensors: {label: + speed, algorithm: {channels: 2}}
  three_sensors: {label: + fine position, algorithm: {channels: 3}}
