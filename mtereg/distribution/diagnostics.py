"""How well the proxies identify the types, and what to warn about."""

import math
from dataclasses import dataclass

import numpy as np

from mtereg.distribution.bins import ARMS
from mtereg.distribution.factorisation import Factorisation
from mtereg.distribution.falsification import same_proxy_test, same_shares_test
from mtereg.distribution.pairs import JointLaw
from mtereg.distribution.rank import SIZE, rank_test
from mtereg.distribution.solver import FirstStep
from mtereg.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
    MteregWarning,
)
from mtereg.inference.estimates import Estimates, WaldTest

WEAK_SINGULAR_VALUE = 0.1
_CLEAR_REJECTION = 0.001
_FEW_ROWS = 30


@dataclass(frozen=True)
class Diagnostics:
    """The checks of a fit.

    Attributes:
        singular_values: The smallest of each arm's mixing matrix, then of P(x | type).
        rank_tests: For each arm, the test that its proxies show one type fewer.
        falsification: The tests of a common proxy law and of common type shares.
        smallest_bin: The fewest rows in a bin of the treatment-side proxy in an arm.
        types: The number of types.
    """

    singular_values: tuple[float, ...]
    rank_tests: tuple[WaldTest, ...]
    falsification: tuple[WaldTest, WaldTest]
    smallest_bin: int
    types: int

    @classmethod
    def of(cls, law: JointLaw, found: Factorisation, first_step: FirstStep) -> "Diagnostics":
        table, scores = law.cells.table(law.sampling), law.cells.scores(law.sampling)
        factors, types = found.factors, table.shape[-1]
        rows = np.bincount(law.cells.codes, minlength=table.size).reshape(table.shape)
        return cls(
            tuple(float(np.linalg.norm(matrix, -2)) for matrix in (*factors.mixing, factors.proxy)),
            tuple(rank_test(table, scores, types - 1, (arm,)) for arm in (0, 1)),
            (
                same_proxy_test(table, scores, factors, first_step),
                same_shares_test(table, scores, factors),
            ),
            int(rows.sum(axis=(1, 2)).min()),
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
        causes = (
            "The treatment may affect the outcome-side proxy, the proxies and the outcome may "
            "be related within a type, or there may be more types.",
            "If the treatment was randomised, the model is wrong; try more types or other proxies.",
        )
        for test, cause in zip(self.falsification, causes, strict=True):
            if test.p_value < _CLEAR_REJECTION:
                text = f"The data reject {test.hypothesis.lower()!r} (p < 0.001). {cause}"
                notes.append(IdentificationWarning(text))
        if self.smallest_bin < _FEW_ROWS:
            text = (
                f"A bin of the treatment-side proxy has only {self.smallest_bin} "
                f"row{'s' * (self.smallest_bin > 1)} in one arm, so standard errors may be too "
                "small. Use fewer types or other bins."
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


def range_notes(effects: Estimates, law: JointLaw) -> list[MteregWarning]:
    """A warning if the corrected estimates take values that no distribution can have."""
    winners, variance = effects.take(["share_winners", "variance"]).values
    faults = {
        "share_winners is outside 0 to 1": not -1e-9 <= winners <= 1 + 1e-9,
        "the variance is negative": variance < 0,
        "a type's share is negative": law.mixture.shares.value.min() < 0,
    }
    if not any(faults.values()):
        return []
    text = (
        f"The estimates are not those of a distribution: "
        f"{' and '.join(fault for fault, found in faults.items() if found)}. Sampling noise does "
        "this when the truth is near the limit; a wide miss means too many types or a wrong model."
    )
    return [IdentificationWarning(text)]
