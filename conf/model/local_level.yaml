# A level that wanders as a random walk. Several data columns are independent levels.
A: 1
C: 1
Q: 1
R: 1
axes: auto
state_names: [level]
noise_names: [level_change]
