"""From the table of cell shares to the orthogonalised mixture."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.distribution.solvers.binning import Tally
from mtereg.distribution.solvers.cells import Cells
from mtereg.distribution.solvers.eigen import decompose
from mtereg.distribution.solvers.factorisation import (
    Factorisation,
    Factors,
    closest_order,
    conditional,
    factorise,
)
from mtereg.distribution.solvers.linearised import Linearised
from mtereg.distribution.solvers.orthogonal import orthogonalise
from mtereg.distribution.solvers.pairs import JointLaw
from mtereg.errors import IdentificationError
from mtereg.inference.sampling import Sampling

Method: TypeAlias = Literal["nmf", "evd"]

_STARTS_BESIDE_A_GUESS = 2


@dataclass(frozen=True)
class FirstStep:
    """How the table is factorised."""

    method: Method
    starts: int
    seed: int

    def solve(
        self, table: FloatArray, n_jobs: int | None = 1, progress: bool | None = False
    ) -> Factorisation:
        if self.method == "nmf":
            return factorise(table, self.starts, self.seed, n_jobs=n_jobs, progress=progress)
        factors = decompose(table)
        return Factorisation(factors, np.sum((conditional(table) - factors.fitted()) ** 2), True)

    def solve_near(self, table: FloatArray, guess: Factors) -> Factors:
        """Factorise a resample or one arm, starting from the full fit and keeping its labels."""
        if not table.sum(axis=(1, 2)).all():
            raise IdentificationError("A bin of the treatment-side proxy was empty in an arm.")
        if self.method == "nmf":
            found = factorise(table, _STARTS_BESIDE_A_GUESS, self.seed, guess=guess).factors
        else:
            found = decompose(table)
        if len(table) == 1:
            return found.reordered(closest_order(guess.proxy, found.proxy))
        profiles = (np.vstack([*f.outcome, f.proxy]) for f in (guess, found))
        return found.reordered(closest_order(*profiles))


def ordered_law(
    outcome: tuple[Tally, ...], cells: Cells, sampling: Sampling, found: Factorisation
) -> tuple[JointLaw, Factorisation]:
    """The joint law and the factors, with the types in order of their mean untreated outcome."""
    table = cells.table(sampling)
    law = JointLaw(outcome, cells, sampling, orthogonalise(table, found.factors))
    order = np.lexsort([type_means(arm, law).values for arm in (1, 0)])
    factors = found.factors.reordered(order)
    law = replace(law, mixture=orthogonalise(table, factors))
    return law, replace(found, factors=factors)


def type_means(arm: int, law: JointLaw) -> Linearised:
    """E[Y(arm) | type]."""
    unmixing = law.mixture.unmixing
    outcome = law.support(arm) - law.centres[arm]
    in_bins = outcome @ law.masses[arm]

    def influence(rows_arm: int, rows: slice) -> FloatArray:
        positions, cells, bins = law.locate(rows_arm, rows)
        total = (in_bins @ unmixing.influence[:, arm])[cells]
        if rows_arm == arm:
            own = (outcome[positions] - in_bins[bins]) / law.bin_shares[arm, bins]
            total += own[:, None] * unmixing.value[arm, bins]
        return total

    return Linearised(in_bins @ unmixing.value[arm] + law.centres[arm], influence)
