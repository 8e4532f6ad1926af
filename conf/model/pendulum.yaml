# A pendulum under a random torque, in steps of 0.05 s. The sensor reads how far the bob is to the side.
f: torchest.models.examples.pendulum_f
h: torchest.models.examples.pendulum_h
G: [[0.05], [1]]
Q: 2.0e-3
R: 2.5e-3
x0: [1, 0]
P0: [0.01, 0.01]
state_names: [angle, speed] # rad, rad/s
sensor_names: [side] # m
noise_names: [kick]
