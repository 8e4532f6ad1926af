# A target in the plane, seen in range and bearing once a second. It passes behind the radar, through 180 degrees.
f: torchest.models.examples.radar_f
h: torchest.models.examples.radar_h
angles: [1]
G: [[0.5, 0], [0, 0.5], [1, 0], [0, 1]]
Q: 0.01
R: [1, 0.01]
x0: [-200, 150, 0, -5]
P0: [900, 900, 0.25, 0.25]
state_names: [x, y, vx, vy] # m, m/s
sensor_names: [range, bearing] # m, rad
noise_names: [ax, ay]
