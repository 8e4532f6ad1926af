# Two heaters side by side, each a first-order lag that also feels the other's power. Time is in samples.
continuous: true
A: [[-1/tau1, 0], [0, -1/tau2]]
B: [[gain1/tau1, cross1/tau1], [cross2/tau2, gain2/tau2]]
C: 1
Q: [q1, q2]
R: [r1, r2]
dt: 1 # between samples, unless data.time gives it
u: [[0, 0, 0], [50, 10, 0], [400, 0, 10], [750, -10, -10]] # in a simulation: [first step, power 1, power 2]
parameters:
  { gain1: 0.5, gain2: 0.5, cross1: 0.1, cross2: 0.1, tau1: 100, tau2: 100, q1: 0.01, q2: 0.01, r1: 0.01, r2: 0.01 }
state_names: [temperature1, temperature2]
