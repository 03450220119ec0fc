"""The design of section 5 of Hoshino and Yanagi (2022), and variations on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtereg.arrays import FloatArray
from mtereg.errors import OptionError
from mtereg.numerics.links import LINKS, Link
from mtereg.options import check_choice, check_flag, check_integer, check_number, check_numbers
from mtereg.simulate.simulation import Simulation

# A row per group. The paper has the first two.
_CHOICE = np.array([[0.0, -0.5, 0.5], [0.0, 0.5, -0.5], [0.3, 0.0, 0.5]])  # 1, x, own z
_UNTREATED = np.array([[-1.0, 1.0], [1.0, 2.0], [0.0, 0.5]])  # 1, x
_TREATED = np.array([[1.0, -1.0], [2.0, 1.0], [-1.0, 1.0]])


def latent_groups(
    n: int = 4000,
    *,
    shares: Sequence[float] = (0.6, 0.4),
    link: Literal["probit", "logit"] | Sequence[Literal["probit", "logit"]] = "probit",
    strength: float = 1.0,
    membership: float = 0.0,
    binary: bool = False,
    seed: int = 0,
) -> Simulation:
    """People in unobserved groups, each of which responds to an instrument of its own.

    In group j, D = 1 if F(gamma_j'(1, x, z_j)) >= V for a uniform V, and
    Y(0) = beta0_j'(1, x) + V + noise, Y(1) = beta1_j'(1, x) + V^2 + noise. The defaults give
    the design of Hoshino and Yanagi (2022, section 5).

    Args:
        n: Number of rows.
        shares: The shares of one, two or three groups.
        link: F, for all groups or for each.
        strength: Multiplies the instruments' coefficients, which are 0.5, -0.5 and 0.5.
        membership: The slope on x of the first group's log odds against each other group.
            `shares` then holds at x = 0.
        binary: Make the instruments fair coins that move each index from -0.5 * `strength`
            to 0.5 * `strength`, for `group_late`. Otherwise they are standard normal.
        seed: Seed of the random numbers.

    Returns:
        Data with `y`, `d`, `x`, the instruments `z1`, `z2`, ..., and what a researcher would
        not see: `group` and the scores `p1`, `p2`, .... The truth holds the effects by name,
        `shares`, `first_stage` (gamma, a row per group) and the function `mte(group, u, x=0)`.

    Example:
        >>> import mtereg as mr
        >>> data, truth = mr.simulate.latent_groups(1000)
        >>> round(float(truth["mte"](1, 0.2, x=0.5)), 2)
        0.84
    """
    n = check_integer("n", n, 1)
    base = check_numbers("shares", shares, 0)
    count = len(base)
    if count > len(_CHOICE) or abs(base.sum() - 1) > 1e-8:
        raise OptionError(f"shares must be one to three numbers that sum to 1, not {shares!r}.")
    names = [link] * count if isinstance(link, str) else list(link)
    if len(names) != count:
        raise OptionError(f"link must be one name, or one for each of the {count} groups.")
    for name in names:
        check_choice("link", name, LINKS)
    choice = _CHOICE[:count] * [1, 1, check_number("strength", strength, 0)]
    if check_flag("binary", binary):
        choice[:, 2] = np.abs(choice[:, 2])
        choice[:, 0] -= choice[:, 2]
        choice[:, 2] *= 2
    links = [LINKS[name] for name in names]
    population = _Population(base, check_number("membership", membership), choice, links)

    rng = np.random.default_rng(check_integer("seed", seed, 0))
    x = rng.standard_normal(n)
    z = rng.integers(2, size=(count, n)) if binary else rng.standard_normal((count, n))
    group = (rng.random(n) > population.shares(x).cumsum(axis=0)[:-1]).sum(axis=0)
    scores = population.scores(x, z)
    resistance = rng.random(n)
    treated = scores[group, np.arange(n)] >= resistance
    beta = np.where(treated[:, None], _TREATED[group], _UNTREATED[group])
    y = beta[:, 0] + beta[:, 1] * x + np.where(treated, resistance**2, resistance)
    data = {"y": y + 0.5 * rng.standard_normal(n), "d": treated.astype(int), "x": x}
    data |= {f"z{j + 1}": z[j] for j in range(count)} | {"group": group + 1}
    data |= {f"p{j + 1}": scores[j] for j in range(count)}
    return Simulation(pd.DataFrame(data), population.truth(binary))


def _mte(group: int, u: ArrayLike, x: ArrayLike = 0.0) -> FloatArray:
    level, slope = (_TREATED - _UNTREATED)[check_integer("group", group, 1, len(_CHOICE)) - 1]
    resistance = np.asarray(u, dtype=float)
    return level + slope * np.asarray(x, dtype=float) + resistance**2 - resistance


@dataclass(frozen=True, eq=False)
class _Population:
    base_shares: FloatArray
    membership: float
    choice: FloatArray
    links: list[Link]

    def shares(self, x: FloatArray) -> FloatArray:
        odds = np.outer(self.base_shares, np.ones_like(x))
        odds[0] *= np.exp(self.membership * x)
        return odds / odds.sum(axis=0)

    def scores(self, x: FloatArray, z: Any) -> FloatArray:
        index = self.choice[:, :1] + self.choice[:, 1:2] * x + self.choice[:, 2:] * z
        return np.array([link.cdf(row) for link, row in zip(self.links, index, strict=True)])

    def truth(self, binary: bool) -> dict[str, Any]:
        """The effects, by Gauss-Hermite quadrature over x and each group's instrument."""
        nodes, masses = np.polynomial.hermite_e.hermegauss(80)
        masses = masses / masses.sum()
        z_nodes, z_masses = (np.arange(2), np.full(2, 0.5)) if binary else (nodes, masses)
        x, z = np.array(np.meshgrid(nodes, z_nodes, indexing="ij"), dtype=float).reshape(2, -1)
        weights = self.shares(x) * np.outer(masses, z_masses).ravel()
        gap = (_TREATED - _UNTREATED)[: len(self.links)]
        level, scores = gap[:, :1] + gap[:, 1:] * x, self.scores(x, z)
        spans: dict[str, Any] = {"ATE": (0.0, 1.0), "ATT": (0.0, scores), "ATU": (scores, 1.0)}
        if binary:
            spans["LATE"] = (self.scores(x, 0), self.scores(x, 1))
        truth: dict[str, Any] = {}
        for name, (low, high) in spans.items():
            gain = level * (high - low) + (high**3 - low**3) / 3 - (high**2 - low**2) / 2
            gains, sizes = (weights * gain).sum(axis=1), (weights * (high - low)).sum(axis=1)
            truth[name] = float(gains.sum() / sizes.sum())
            truth |= {f"{name} (group {j})": float(v) for j, v in enumerate(gains / sizes, 1)}
        return truth | {"shares": weights.sum(axis=1), "first_stage": self.choice, "mte": _mte}
