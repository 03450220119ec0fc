"""Seeded generators for each paper's design. Each returns the data and the true values."""

from mtereg.simulate.distribution import latent_types
from mtereg.simulate.groups import latent_groups
from mtereg.simulate.marginal import efficient_design, genetic_study, judges, roy
from mtereg.simulate.selection import selected_doses
from mtereg.simulate.simulation import Simulation
from mtereg.simulate.unconditional import policy_shift

__all__ = [
    "Simulation",
    "efficient_design",
    "genetic_study",
    "judges",
    "latent_groups",
    "latent_types",
    "policy_shift",
    "roy",
    "selected_doses",
]
