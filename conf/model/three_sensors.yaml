# A lightly damped oscillator, seen by a coarse position sensor, a speed sensor and a fine position sensor.
continuous: true
A: [[0, 1], [-1, -0.3]]
G: [[0], [1]]
C: [[1, 0], [0, 1], [1, 0]]
Q: 1
R: [2, 0.3, 0.03]
dt: 0.1
state_names: [position, velocity]
sensor_names: [coarse_position, speed, fine_position]
