# A level and its slope per step, each a random walk.
A: [[1, 1], [0, 1]]
C: [[1, 0]]
Q: [1, 0.01]
R: 1
axes: auto
state_names: [level, slope]
noise_names: [level_change, slope_change]
