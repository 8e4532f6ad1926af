# The wrong prior that Luo, Lin and Zhou give the two_state model.
Q: [50, 20]
R: [0.01, 0.01]
