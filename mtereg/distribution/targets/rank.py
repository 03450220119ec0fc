"""The number of types as the rank of P(x | arm, z) (Shin 2025, appendix C)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.distribution.solvers.cells import Cells, Cuts, Experiment
from mtereg.distribution.targets.wald import CellVariance, sum_of_tests
from mtereg.errors import IdentificationError
from mtereg.inference.tests import WaldTest

TEST_SIZE = 0.05  # the conventional size, for the tests that choose the number of types
CLEAR_REJECTION = 0.001  # a warning needs this p-value, so that a healthy fit is quiet
_ROWS_PER_CELL = 25  # a rule of thumb for each cell of x by z in an arm
_MIN_BINS = 4  # of each proxy, so that three types can be tested against more
_MAX_BINS = 8  # by default; the tests' restrictions grow with the square of the bins


@dataclass(frozen=True, eq=False)
class RankEvidence:
    """What the proxies say about the number of types.

    Attributes:
        eigenvalues: Those of H H' for H = P(x | arm, z), largest first.
        tests: The Kleibergen-Paap test of each rank from 1 to the most types the bins allow.
            The last has no degrees of freedom if it is the full rank of H.
    """

    eigenvalues: FloatArray
    tests: tuple[WaldTest, ...]

    def ratios(self) -> tuple[FloatArray, FloatArray]:
        """Ahn and Horenstein's (2013) eigenvalue and growth ratios; NaN where undefined."""
        values = np.maximum(self.eigenvalues, 1e-20 * self.eigenvalues[0])
        remaining = np.cumsum(values[::-1])[::-1]
        growth = np.log(remaining[:-1] / remaining[1:])
        eigenvalue, growth = (
            np.append(series[:-1] / series[1:], [np.nan] * 2)[: len(self.tests)]
            for series in (values, growth)
        )
        return eigenvalue, growth

    def choices(self) -> dict[str, int]:
        """The number of types by each rule that applies."""
        rules = zip(("eigenvalue ratio", "growth ratio"), self.ratios(), strict=True)
        found = {name: int(np.nanargmax(own)) + 1 for name, own in rules if np.isfinite(own).any()}
        kept = (k for k, test in enumerate(self.tests, 1) if not test.p_value < TEST_SIZE)
        return found | {"rank test": next(kept, len(self.tests))}

    def chosen(self) -> int:
        """The rank test's choice, unless both ratios pick fewer and the test barely objects."""
        *ratios, tested = self.choices().values()
        if len(ratios) == 2 and 1 < ratios[0] == ratios[1] < tested:
            return ratios[0] if self.tests[ratios[0] - 1].p_value > CLEAR_REJECTION else tested
        if math.isnan(self.tests[tested - 1].statistic) and self.tests[tested - 1].df:
            raise IdentificationError(
                "There are too few clusters for the rank test that chooses the number of types. "
                "Give the number, as in types=2."
            )
        if tested < 2:
            raise IdentificationError(
                "The two proxies look unrelated within the arms (the rank test of a single type "
                f"has p = {self.tests[0].p_value:.2f}), so they reveal no latent types. Choose "
                "proxies that measure the same trait, such as earlier and later outcomes."
            )
        return tested

    def shows_more_than(self, count: int) -> bool:
        """Whether the choice exceeds this number; False where there is none to make."""
        return self.choices()["rank test"] > count and self.chosen() > count

    def frame(self) -> pd.DataFrame:
        """The table of `choose_types()`."""
        numbers, choices = range(1, len(self.tests) + 1), self.choices()
        eigenvalue, growth = self.ratios()
        columns = {
            "eigenvalue": self.eigenvalues[: len(self.tests)],
            "eigenvalue_ratio": eigenvalue,
            "growth_ratio": growth,
            "statistic": [test.statistic for test in self.tests],
            "df": [test.df for test in self.tests],
            "p_value": [test.p_value for test in self.tests],
            "chosen_by": [", ".join(r for r, k in choices.items() if k == n) for n in numbers],
        }
        return pd.DataFrame(columns, index=pd.Index(numbers, name="types"))


def rank_evidence(experiments: Sequence[Experiment], bins: int | None = None) -> RankEvidence:
    """The evidence from `bins` even bins of each proxy; by default more rows get more bins.

    Over covariate cells, the eigenvalues are averaged and the tests added up.
    """
    if bins is None:
        supported = math.isqrt(min(min(e.arm_sizes) for e in experiments) // _ROWS_PER_CELL)
        bins = min(max(supported, _MIN_BINS), _MAX_BINS)
    cells = [_cell_evidence(experiment, bins) for experiment in experiments]
    eigenvalues = np.mean(list(zip(*(cell.eigenvalues for cell in cells), strict=False)), axis=1)
    tests = zip(*(cell.tests for cell in cells), strict=False)
    return RankEvidence(eigenvalues, tuple(map(sum_of_tests, tests)))


def _cell_evidence(experiment: Experiment, bins: int) -> RankEvidence:
    """The eigenvalues and rank tests in one covariate cell."""
    cuts = Cuts(
        (np.empty(0),) * 2,
        experiment.outcome_proxy.even_cuts(bins),
        tuple(ecdf.even_cuts(bins) for ecdf in experiment.treatment_proxy),
    )
    cells = experiment.cells(cuts)
    table, scores = cells.table(experiment.sampling), CellVariance.of(cells, experiment.sampling)
    columns = np.hstack(list(table[:, 0]))
    totals = columns.sum(axis=0)
    singular = np.linalg.svd(columns[:, totals > 0] / totals[totals > 0], compute_uv=False)
    most = min(map(len, (cuts.outcome_proxy, *cuts.treatment_proxy))) + 1
    tests = (rank_test(table, scores, rank, (0, 1)) for rank in range(1, most + 1))
    return RankEvidence(singular**2, tuple(tests))


def rank_test(
    table: FloatArray, scores: CellVariance, rank: int, arms: tuple[int, ...]
) -> WaldTest:
    """Kleibergen and Paap's (2006) test that P(x | arm, z), over these arms, has this rank.

    It is a Wald test that the matrix vanishes between its last left and right singular vectors.
    """
    hypothesis, found = f"Rank {rank}", _rank_restrictions(table, rank, arms)
    if found is None:
        return WaldTest(hypothesis, 0.0, 1)
    return scores.wald(hypothesis, *found) if len(found[0]) else WaldTest(hypothesis, math.nan, 0)


def outcome_rank_test(experiment: Experiment, rank: int) -> WaldTest:
    """Test that P(y | x, z) has this rank in each arm: it sees types that the proxies blur."""
    cuts = Cuts(
        tuple(ecdf.even_cuts(rank + 2) for ecdf in experiment.outcome),
        experiment.outcome_proxy.even_cuts(rank + 1),
        tuple(ecdf.even_cuts(rank + 1) for ecdf in experiment.treatment_proxy),
    )
    cells = experiment.cells(cuts)
    cells = Cells(cells.codes, (2, 1, cells.shape[1], math.prod(cells.shape[2:])))
    table, hypothesis = cells.table(experiment.sampling), f"Rank {rank} of the outcome"
    arms = [
        found for arm in (0, 1) if (found := _rank_restrictions(table, rank, (arm,))) is not None
    ]
    if not any(len(values) for values, _ in arms):
        return WaldTest(hypothesis, math.nan, 0)
    values, influence = (np.hstack(parts) for parts in zip(*arms, strict=True))
    return CellVariance.of(cells, experiment.sampling).wald(hypothesis, values, influence)


def _rank_restrictions(
    table: FloatArray, rank: int, arms: tuple[int, ...]
) -> tuple[FloatArray, FloatArray] | None:
    """The entries that vanish at this rank, and each cell's influence; None if it is too high.

    Rows and columns are first scaled as in correspondence analysis, which evens out the noise.
    """
    joint = table.sum(axis=1) * np.isin([0, 1], arms)[:, None, None]
    matrix = np.hstack(list(joint))
    by_row, by_column = matrix.sum(axis=1), matrix.sum(axis=0)
    rows, columns = by_row > 0, by_column > 0
    scaled = matrix[np.ix_(rows, columns)] / np.sqrt(np.outer(by_row[rows], by_column[columns]))
    if rank > min(scaled.shape):
        return None
    if rank == min(scaled.shape):
        return np.empty(0), np.empty((table.size, 0))
    u, _, vt = np.linalg.svd(scaled)
    left = np.zeros((len(rows), len(u) - rank))
    right = np.zeros((len(columns), len(vt) - rank))
    left[rows] = u[:, rank:] / np.sqrt(by_row[rows, None])
    right[columns] = vt[rank:].T / np.sqrt(by_column[columns, None])
    # With the singular vectors held fixed, each entry is a mean over the rows of the data.
    terms = np.einsum("xi,azj->axzij", left, right.reshape(2, table.shape[-1], -1))
    terms = terms.reshape(*joint.shape, -1)
    means = np.tensordot(joint, terms, 3)
    influence = np.broadcast_to((terms - means)[:, None], (*table.shape, len(means)))
    return means, influence.reshape(table.size, -1)


def evidence_frame(evidence: Sequence[RankEvidence]) -> pd.DataFrame:
    """The evidence of one dimension, or of two with the dimension in the index."""
    frames = [part.frame() for part in evidence]
    return frames[0] if len(frames) == 1 else pd.concat(frames, keys=[1, 2], names=["dimension"])
