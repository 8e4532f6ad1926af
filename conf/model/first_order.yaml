# A first-order lag, as of a heater: the output settles at gain times the input, with time constant tau.
continuous: true
A: -1/tau
B: gain/tau
C: 1
Q: q
R: r
dt: 1 # between samples, unless data.time gives it
u: [[0, 0], [50, 1]] # in a simulation, a step at sample 50
parameters: { gain: 1, tau: 20, q: 0.001, r: 0.01 }
state_names: [output]
