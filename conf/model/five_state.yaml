# Five states, three process noises and two sensors, from Mehra (1970), On the identification of variances
# and adaptive Kalman filtering.
A:
  - [0.75, -1.74, -0.3, 0, -0.15]
  - [0.09, 0.91, -0.0015, 0, -0.008]
  - [0, 0, 0.95, 0, 0]
  - [0, 0, 0, 0.55, 0]
  - [0, 0, 0, 0, 0.905]
G: [[0, 0, 0], [0, 0, 0], [24.64, 0, 0], [0, 0.835, 0], [0, 0, 1.83]]
C: [[1, 0, 0, 0, 1], [0, 1, 0, 1, 0]]
Q: [1, 1, 1]
R: [1, 1]
