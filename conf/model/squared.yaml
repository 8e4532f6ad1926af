# A state that drifts slowly, and a sensor that reads its square and so leaves two solutions.
f: torchest.models.examples.squared_f
h: torchest.models.examples.squared_h
Q: 0.1
R: 1
x0: 0.3
P0: 1
