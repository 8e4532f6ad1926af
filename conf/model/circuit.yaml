# An RLC circuit in steps of 20 microseconds. The third row is the current law at a node that stores nothing.
E: [[1.0e-5, 0, 0], [0, 1.0e-2, 0], [0, 0, 0]]
A: [[9.8e-6, -2.0e-5, 2.0e-7], [2.0e-5, 9.8e-3, 0], [1.0e-2, 0, -2.0e-2]]
B: [[0], [0], [1.0e-2]]
G: [[2.0e-5, 0, 0], [0, 2.0e-5, 0], [0, 0, 1]]
C: [[0, 0, 1], [0, 1, 0]]
Q: [1.0e-4, 1.0e-2, 4.0e-6]
R: [1.0e-2, 1.0e-4]
u: 5 # volts, switched on at step 0
state_names: [capacitor_voltage, coil_current, node_voltage]
sensor_names: [voltmeter, ammeter]
noise_names: [capacitor_leak, coil_emf, node_current]
