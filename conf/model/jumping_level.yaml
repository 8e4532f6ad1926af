# A level that jumps (the bias), under a passing disturbance (the state) and noise. Set R for your data.
f: torchest.models.examples.jumping_level_f
h: torchest.models.examples.jumping_level_h
Q: 0
R: 1
x0: 0
P0: 0
b0: 0
Pb0: 1.0e+12 # above the square of the level
bias: [[0, 10], [200, 18], [450, 6], [700, 12]]
state_names: [disturbance]
bias_names: [level]
