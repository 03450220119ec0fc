"""How well the proxies identify a finite number of types."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.distribution.settings import ARMS
from mtereg.distribution.solvers.factorisation import Factorisation
from mtereg.distribution.solvers.mixture import FirstStep
from mtereg.distribution.solvers.orthogonal import Expansion, binned_laws
from mtereg.distribution.solvers.pairs import JointLaw
from mtereg.distribution.targets.falsification import same_proxy_test, same_shares_test
from mtereg.distribution.targets.rank import (
    CLEAR_REJECTION,
    SIZE,
    RankEvidence,
    rank_test,
)
from mtereg.distribution.targets.wald import FEW_CLUSTERS, CellScores, arm_clusters
from mtereg.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
    MteregWarning,
)
from mtereg.inference.tests import WaldTest

WEAK_SINGULAR_VALUE = 0.1
_FEW_ROWS = 30


@dataclass(frozen=True)
class Diagnostics:
    """The checks of a fit.

    Attributes:
        singular_values: The smallest of each arm's mixing matrix, then of P(x | type).
        rank_tests: For each arm, the test that its proxies show one type fewer.
        falsification: The tests of a common proxy law and of common type shares.
        closest_types: Of the tests that two types have the same outcomes, the weakest.
        smallest_bin: The fewest rows in a bin of the treatment-side proxy in an arm; with
            weights, Kish's effective number.
        arm_clusters: The number of clusters in each arm, if there are clusters.
        agreeing_starts: How many starts reached the best factorisation.
        types: The number of types.
    """

    singular_values: tuple[float, ...]
    rank_tests: tuple[WaldTest, ...]
    falsification: tuple[WaldTest, WaldTest]
    closest_types: WaldTest
    smallest_bin: int
    arm_clusters: tuple[int, ...]
    agreeing_starts: int
    types: int

    @classmethod
    def of(cls, law: JointLaw, found: Factorisation, first_step: FirstStep) -> "Diagnostics":
        table, scores = law.cells.table(law.sampling), CellScores.of(law.cells, law.sampling)
        factors, types = found.factors, table.shape[-1]
        squares = np.bincount(law.cells.codes, law.sampling.weight_vector() ** 2, table.size)
        rows = (law.sampling.nobs * law.bin_shares) ** 2 / squares.reshape(table.shape).sum((1, 2))
        return cls(
            tuple(float(np.linalg.norm(matrix, -2)) for matrix in (*factors.mixing, factors.proxy)),
            tuple(rank_test(table, scores, types - 1, (arm,)) for arm in (0, 1)),
            (
                same_proxy_test(table, scores, factors, first_step),
                same_shares_test(table, scores, factors),
            ),
            _closest_types(table, scores, law.mixture.unmixing),
            round(rows.min()),
            arm_clusters(law.sampling, np.arange(law.sampling.nobs) >= law.controls),
            found.agreeing,
            types,
        )

    @property
    def smallest_singular_value(self) -> float:
        return min(self.singular_values[:2])

    def notes(self) -> list[MteregWarning]:
        notes: list[MteregWarning] = []
        if signs := self._signs_of_weakness():
            text = (
                f"Identification of {self.types} types is weak: {'; '.join(signs)}. The estimates "
                "may change with the bins and their intervals may mislead. Use "
                f"{'fewer types or ' * (self.types > 2)}more informative proxies."
            )
            notes.append(IdentificationWarning(text))
        elif self.closest_types.p_value > SIZE:
            text = (
                f"{self.closest_types.hypothesis} may have the same outcomes in both arms "
                f"(p = {self.closest_types.p_value:.2f}). Then their shares are not identified, "
                "though the distribution of the effect is. Do not interpret these types apart."
            )
            notes.append(IdentificationWarning(text))
        causes = (
            "The treatment may affect the outcome-side proxy, the proxies and the outcome may "
            "be related within a type, or there may be more types.",
            "If the treatment was randomised, the model is wrong; try more types or other proxies.",
        )
        for test, cause in zip(self.falsification, causes, strict=True):
            if test.p_value < CLEAR_REJECTION:
                text = f"The data reject {test.hypothesis.lower()!r} (p < 0.001). {cause}"
                notes.append(IdentificationWarning(text))
        if self.smallest_bin < _FEW_ROWS:
            text = (
                f"A bin of the treatment-side proxy has only {self.smallest_bin} "
                f"row{'s' * (self.smallest_bin > 1)} in one arm (fewer count where weights are "
                "uneven), so standard errors may be too small. Use fewer types or other bins."
            )
            notes.append(InferenceWarning(text))
        if (fewest := min(self.arm_clusters, default=FEW_CLUSTERS)) < FEW_CLUSTERS:
            text = (
                f"The {ARMS[self.arm_clusters.index(fewest)]} are in only {fewest} "
                f"cluster{'s' * (fewest > 1)}, so standard errors may be far too small."
            )
            notes.append(InferenceWarning(text))
        return notes

    def _signs_of_weakness(self) -> list[str]:
        signs = []
        if self.smallest_singular_value < WEAK_SINGULAR_VALUE:
            signs.append(
                "the smallest singular value of the mixing matrices is "
                f"{self.smallest_singular_value:.2g} (below {WEAK_SINGULAR_VALUE:g})"
            )
        p_values = [0 if math.isnan(test.p_value) else test.p_value for test in self.rank_tests]
        if max(p_values) > SIZE:
            signs.append(
                f"among the {ARMS[int(np.argmax(p_values))]}, a rank test does not reject that "
                f"the proxies show only {self.types - 1} (p = {max(p_values):.2f})"
            )
        return signs


def _closest_types(table: FloatArray, scores: CellScores, unmixing: Expansion) -> WaldTest:
    """Check assumption 3.c of Shin (2025): any two types differ in their outcomes."""
    laws, free = binned_laws(table, unmixing, "y"), table.sum(axis=(2, 3)) > 0
    free[:, 0] = False
    values, influence = laws.value[free], laws.influence[:, free]
    tests = (
        scores.wald(
            f"Types {a + 1} and {b + 1}",
            values[:, a] - values[:, b],
            influence[..., a] - influence[..., b],
        )
        for a, b in combinations(range(table.shape[-1]), 2)
    )
    return min(tests, key=lambda test: test.statistic)


def search_notes(found: Factorisation, first_step: FirstStep) -> list[MteregWarning]:
    """Warnings about the search for the best factorisation."""
    if not found.converged:
        text = (
            "The factorisation had not settled at its iteration limit, a sign of types that "
            "barely differ. Use fewer types, or more starts."
        )
    elif first_step.starts > 1 and found.agreeing == 1:
        text = (
            f"Only one of {first_step.starts} starts reached the best factorisation, so a better "
            "one may exist. Use more starts."
        )
    else:
        return []
    return [ConvergenceWarning(text)]


def too_few_types(number: int, evidence: RankEvidence, size: float) -> list[MteregWarning]:
    if number > len(evidence.tests) or not evidence.tests[number - 1].p_value < size:
        return []
    text = (
        f"The rank test rejects {number} types in favour of more (p < {size:g}). With too few "
        "types, the spread of the effect is likely to be overstated. See choose_types()."
    )
    return [IdentificationWarning(text)]
