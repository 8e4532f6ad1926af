"""Seeded simulation of each kind of model."""

from torchest.models.simulation.sampling import Simulation
from torchest.models.simulation.simulate import simulate

# Pickles of release 0.1 look for these here.
__all__ = ["Simulation", "simulate"]
