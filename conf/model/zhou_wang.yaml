# The scalar nonlinear example of Zhou and Wang, with correlated noises and a bias that jumps and drifts.
f: torchest.models.examples.zhou_wang_f
h: torchest.models.examples.zhou_wang_h
G: 0.1
Q: 0.0005
R: 0.001
S: 0.00032 # the paper prints 0.0032, which would be a correlation of 4.5
w_mean: 0.02
v_mean: -0.06
x0: 0
P0: 0 # from below -0.6 the plant runs off to infinity
b0: 0.01
Pb0: 0.1
u: 1
bias: torchest.models.examples.zhou_wang_bias
