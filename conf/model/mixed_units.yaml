# Two sensors whose variances differ by a factor of 500,000.
A: [[0.9, 0.1], [0, 0.95]]
C: [[100, 0], [0, 0.1]]
Q: [0.1, 0.2]
R: [5000, 0.01]
