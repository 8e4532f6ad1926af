"""The models, their validation, discretisation and simulation."""
