"""Seeded generators for each paper's design. Each returns the data and the true values."""

from mtereg.simulate.simulation import Simulation

__all__ = ["Simulation"]
