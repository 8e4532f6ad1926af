# The example of Luo, Lin and Zhou: two stable states, each with its own sensor.
A: [[0.732, -0.086], [0.172, 0.990]]
G: [[1, 0], [0, 0.2]]
C: [[1, 0], [0, 1]]
Q: [0.5, 0.2]
R: [1, 2]
