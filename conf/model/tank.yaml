# A linear plant with a bias: a tank that springs a leak, which no sensor reads.
A: 0.9
B: 0.1
C: 1
Bb: -0.1 # how the bias enters the state; Db does the same for the sensors
Q: 1.0e-5
R: 1.0e-4
x0: 1
P0: 0.01
Pb0: 0.01
u: 1
bias: [[0, 0], [300, 0.3]] # rows of [first step, value]
state_names: [level]
bias_names: [leak]
