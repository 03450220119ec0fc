"""The estimands of Shin (2025, section 2.2), as functions of the joint law."""

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.distribution.solvers.linearised import Linearised, stacked
from mtereg.distribution.solvers.mixture import type_means
from mtereg.distribution.solvers.pairs import JointLaw
from mtereg.distribution.targets.quantiles import EffectQuantiles

HEADLINE = ("ATE", "share_winners", "variance", "median")
SIDES = ("share_winners", "share_tied", "share_losers")
TYPE_QUANTITIES = ("share", "mean_untreated", "mean_treated", "effect")


def headline(law: JointLaw) -> Linearised:
    """The estimands named in HEADLINE."""
    winners = cdf(np.zeros(1), law).linear(-np.eye(1), 1.0)
    together = stacked(mean_and_variance(law), winners, quantiles(np.array([0.5]), law))
    return together.linear(np.eye(4)[[0, 2, 1, 3]])


def cdf(points: FloatArray, law: JointLaw) -> Linearised:
    """P(Y(1) - Y(0) <= point)."""
    return law.means([law.at_most(point) for point in points]).as_probabilities()


def quantiles(levels: FloatArray, law: JointLaw) -> Linearised:
    return EffectQuantiles(law).linearised(levels)


def winners(threshold: float, law: JointLaw) -> Linearised:
    """The shares whose effect is above, equal to and below the threshold."""
    shares = law.means([law.at_most(threshold), law.at_most(threshold, strict=True)])
    sides = shares.linear(np.array([[-1.0, 0], [1, -1], [0, 1]]), np.array([1.0, 0, 0]))
    return sides.as_probabilities()


def mean_and_variance(law: JointLaw) -> Linearised:
    control, treated = (law.support(arm) - law.centres[arm] for arm in (0, 1))
    powers = ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
    products = law.means([law.product(treated**a, control**b) for a, b in powers])
    moments = products.linear(np.array([[1.0, -1, 0, 0, 0], [0, 0, 1, -2, 1]]))
    first, second = moments.values
    values = np.array([first + law.centres[1] - law.centres[0], second - first**2])
    return moments.mapped(values, np.array([[1, 0], [-2 * first, 1]]))


def adjusted_ate(aversion: FloatArray, law: JointLaw) -> Linearised:
    """ATE - aversion / 2 * Var(Y(1) - Y(0))."""
    return mean_and_variance(law).linear(np.column_stack([np.ones_like(aversion), -aversion / 2]))


def by_type(law: JointLaw) -> Linearised:
    """For each type in turn, the quantities named in TYPE_QUANTITIES."""
    shares = law.mixture.shares
    together = stacked(
        Linearised(shares.value, lambda arm, rows: shares.influence[law.locate(arm, rows)[1]]),
        type_means(0, law),
        type_means(1, law),
    )
    quantities = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [0, -1, 1]])
    matrix = np.einsum("qs,kl->kqsl", quantities, np.eye(len(shares.value)))
    return together.linear(matrix.reshape(-1, len(together.values)))
