# A two-state clock whose phase is measured in seconds.
continuous: true
A: [[0, 1], [0, 0]]
C: [[1, 0]]
Q: [1.0e-22, 1.0e-26] # white frequency noise in s, and random-walk frequency noise in 1/s
R: 1.0e-22 # white phase noise in s^2
dt: 1 # seconds between samples, unless data.time gives it
axes: auto
state_names: [phase, frequency]
