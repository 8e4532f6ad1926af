"""Small batched matrices, recurrences over time, and steady-state solvers. Knows no model."""
