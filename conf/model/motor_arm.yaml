# A DC motor that lifts an arm, in steps of 0.02 s, with a fault in its drive and an offset in a sensor.
f: torchest.models.examples.motor_arm_f
h: torchest.models.examples.motor_arm_h
Q: [1.0e-8, 1.0e-5, 1.0e-5]
R: [1.0e-4, 4.0e-4]
x0: [0, 0, 0]
P0: [0.01, 0.01, 0.01]
b0: [0, 0]
Pb0: [0.1, 0.01]
# Rows of [first step, value, ...].
u: [[0, 2], [250, 1.5], [600, 2.5], [1000, 2]]
bias: [[0, 0, 0], [400, -0.6, 0], [800, -0.6, 0.2], [1150, 0, 0.2]]
state_names: [angle, speed, current] # rad, rad/s, A
sensor_names: [angle, current]
bias_names: [drive_fault, current_offset] # V, A
