# Identity covariances: the usual first guess.
Q: 1
R: 1
S: 0
