"""The nonlinear filters, as one-step kernels under one driver."""
