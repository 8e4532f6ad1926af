# Measured position, driven by white jerk of intensity Q. One axis for each data column.
continuous: true
A: [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
G: [[0], [0], [1]]
C: [[1, 0, 0]]
Q: 1
R: 1
dt: 1 # between samples, unless data.time gives it
axes: auto
state_names: [position, velocity, acceleration]
