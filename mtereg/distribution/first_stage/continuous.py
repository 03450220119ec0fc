"""A continuous type, with any covariates as regressors, and as cells where they must be."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.design.block import Block
from mtereg.distribution.checks import form, misfit
from mtereg.distribution.checks.misfit import WEAK_CORRELATION
from mtereg.distribution.checks.types import rejection_notes
from mtereg.distribution.columns import Columns, CovariateCell
from mtereg.distribution.fit import TypeFit
from mtereg.distribution.settings import ARMS, BinPlan
from mtereg.distribution.solvers.cells import Cells, Cuts, Experiment
from mtereg.distribution.solvers.continuous import ContinuousType, covariate_groups
from mtereg.distribution.solvers.sieve import NODE_WEIGHTS, ROUGH_GAIN, D, Sieve
from mtereg.distribution.solvers.solution import Solution
from mtereg.distribution.solvers.strata import stratum_covariates
from mtereg.distribution.targets.falsification import SAME_SHARES
from mtereg.distribution.targets.wald import FEW_IN_ARM, CellVariance, arm_clusters, sum_of_tests
from mtereg.errors import (
    ConvergenceWarning,
    IdentificationError,
    IdentificationWarning,
    MteregWarning,
)
from mtereg.inference.sampling import Sampling
from mtereg.inference.tests import WaldTest
from mtereg.numerics.regressors import Regressors
from mtereg.words import listing

_RARE_ARM = 0.02  # by a rule of thumb, a propensity score nearer to 0 or 1 is poor overlap
_POOR_OVERLAP = 0.05  # the share of such rows that draws a warning, likewise
_MIN_ARM = 150  # rows of each arm in a cell that is fitted apart, likewise
_MAX_HALVINGS = 3  # which make at most eight cells, and bound the cost


def fit_continuous(columns: Columns, plan: BinPlan, randomised: bool) -> TypeFit:
    """Fit the sieve likelihood in the form that the covariates need, and check it."""
    experiment, block = columns.experiments[0], columns.covariates
    values: FloatArray = np.empty((experiment.sampling.nobs, 0))
    terms: dict[str, FloatArray] = {}
    if columns.absorbed is not None:
        given = values if block is None else block.values
        values = stratum_covariates(experiment, columns.absorbed, given)
    if block is not None:
        _refuse_one_arm_columns(block, experiment)
        terms = form.missing_terms(experiment, block, values)
        values = np.column_stack([block.values, values, *terms.values()])
    whole = _CellFit.of(columns.whole.cells[0], values, plan)
    fits, unsplit = _Splitter(columns, values, plan).cells(whole, {}, _MAX_HALVINGS)
    rows = columns.partition([fit.cell for fit in fits]) if len(fits) > 1 else columns.whole

    covariates = whole.solution.sieve.covariates if values.size else None
    correlation = misfit.rank_correlation(experiment, covariates)
    tests = (sum_of_tests([fit.same_types_test() for fit in fits]),) if randomised else ()
    notes = [
        *whole.notes,
        *_fit_notes(whole, all(fit.solution.found.converged for fit in fits), correlation),
        *rejection_notes(tests),
        *form.form_notes(len(terms), unsplit),
        *misfit.discrete_notes(experiment, covariates, block is not None),
        *misfit.comonotone_notes(whole.solution, experiment.sampling),
    ]
    facts = {
        "Method": "sieve likelihood, which is this package's own and not the paper's. Its "
        "intervals leave out the sieve's approximation error.",
        "Types": "continuous",
        "Added terms": ", ".join(terms),
        "Fitted apart": "; ".join(fit.cell.name for fit in fits),
        "Bins": plan.describe(fits[0].cuts),
        "Identification": f"the proxies' rank correlation is {correlation:.2f} "
        f"(weak below {WEAK_CORRELATION:g})",
    }
    order = np.concatenate([cell.rows for cell in rows.cells])
    return TypeFit(
        Solution(rows.outcome, tuple(fit.solution for fit in fits)),
        rows.sampling,
        columns.variables,
        randomised,
        "continuous",
        "Sieve",
        tuple(fact for fact in facts.items() if fact[1]),
        {"proxy_correlation": correlation},
        tests,
        tuple(notes),
        covariates=covariates if covariates is None or len(fits) == 1 else covariates[order],
    )


@dataclass(frozen=True, eq=False)
class _CellFit:
    """The sieve of one cell, with its bins and their warnings."""

    cell: CovariateCell
    solution: ContinuousType
    cuts: Cuts
    notes: list[MteregWarning]

    @classmethod
    def of(cls, cell: CovariateCell, values: FloatArray, plan: BinPlan) -> "_CellFit":
        """Fit it, given the whole sample's covariates."""
        experiment = cell.experiments[0]
        cuts, notes = plan.sieve_cuts(experiment)
        sieve = Sieve.of(experiment, cuts)
        counts = sieve.counts(experiment.sampling)
        start = sieve.start(counts)
        if values.size and (regressors := Regressors(values[cell.rows])).width > 1:
            start = sieve.maximise(counts, start, ROUGH_GAIN).parameters
            covariates = np.ascontiguousarray(regressors.rows()[:, 1:])
            sieve, start = sieve.with_covariates(covariates, start)
            counts = sieve.counts(experiment.sampling)
        found = sieve.maximise(counts, start)
        ranges = experiment.outcome_proxy.ranges(cuts.outcome_proxy)
        groups = covariate_groups(sieve, found, counts)
        solution = ContinuousType(experiment.outcome, cell.places, sieve, found, ranges, groups)
        return cls(cell, solution, cuts, notes)

    @property
    def sampling(self) -> Sampling:
        return self.cell.experiments[0].sampling

    def same_types_test(self) -> WaldTest:
        """Test that the treatment's logit does not depend on the type."""
        sieve, found = self.solution.sieve, self.solution.found
        picks = np.eye(len(found.parameters))[sieve.places[D]][2 : 2 + sieve.measures[D].loadings]
        influence = sieve.influence(found, sieve.counts(self.sampling), picks)
        # Each unit is a cell, in a table whose halves are the arms.
        size, treated = len(influence), sieve.codes[-1, sieve.units]
        scores = CellVariance.of(Cells(sieve.units + size * treated, (2, size)), self.sampling)
        return scores.wald(SAME_SHARES, picks @ found.parameters, np.tile(influence, (2, 1)))


@dataclass(frozen=True, eq=False)
class _Splitter:
    """Halves a cell where the sieve differs across a covariate, given all the rows' `values`."""

    columns: Columns
    values: FloatArray
    plan: BinPlan

    def cells(
        self, fit: _CellFit, conditions: dict[str, str], halvings: int
    ) -> tuple[list[_CellFit], list[str]]:
        """The fit or those of its parts, and the covariates on which they cannot be split."""
        if (block := self.columns.covariates) is None:
            return [fit], []
        rows, scores = fit.cell.rows, fit.solution.sieve.shape_scores(fit.solution.parameters)
        own = block.values[rows]
        splits = form.needed_splits(scores, block.names, own, fit.sampling, len(self.values))
        for split in splits if halvings else ():
            sides = rows[~split.upper], rows[split.upper]
            if not all(map(self._can_stand_alone, sides)):
                continue
            words = [conditions | side for side in split.conditions]
            try:
                halves = list(map(self._fit, sides, words))
            except IdentificationError:  # a proxy has too few values on one side
                continue
            lower, upper = map(self.cells, halves, words, [halvings - 1] * 2)
            return lower[0] + upper[0], lower[1] + upper[1]
        return [fit], [split.name for split in splits]

    def _fit(self, rows: IntArray, conditions: dict[str, str]) -> _CellFit:
        name = ", ".join(map(" ".join, conditions.items()))
        return _CellFit.of(self.columns.cell(name, rows), self.values, self.plan)

    def _can_stand_alone(self, rows: IntArray) -> bool:
        """Whether each arm of some rows has the rows, clusters and covariates for a sieve."""
        whole = self.columns.experiments[0]
        treated = rows >= whole.arm_sizes[0]
        if np.bincount(treated, minlength=2).min() < _MIN_ARM:
            return False
        if min(arm_clusters(whole.sampling.take(rows), treated), default=np.inf) < FEW_IN_ARM:
            return False
        parts = rows, rows[treated], rows[~treated]
        return len({Regressors(self.values[part]).width for part in parts}) == 1


def _refuse_one_arm_columns(block: Block, experiment: Experiment) -> None:
    """Refuse a covariate that does not vary in each arm."""
    arms = np.repeat([0, 1], experiment.arm_sizes)
    for arm, name in enumerate(ARMS):
        kept = Regressors(block.matrix, among=arms == arm).kept - 1
        if lost := np.setdiff1d(range(len(block.names)), kept).tolist():
            raise IdentificationError(
                f"Among the {name}, {listing(block.names[j] for j in lost)} cannot be told from "
                "the other covariates, as when a stratum lacks an arm. Leave out those rows or "
                "that covariate, or give the strata as absorb=."
            )


def _fit_notes(whole: _CellFit, converged: bool, correlation: float) -> Iterator[MteregWarning]:
    """Warnings of no convergence, of weak proxies and of poor overlap."""
    if not converged:
        yield ConvergenceWarning(
            "The sieve's likelihood had not reached its maximum at the iteration limit. Use more "
            "informative proxies, fewer covariates or finite types.",
            code="not-converged",
        )
    if correlation < WEAK_CORRELATION:
        yield IdentificationWarning(
            f"Identification of a continuous type is weak: the proxies' rank correlation is only "
            f"{correlation:.2f} (below {WEAK_CORRELATION:g}), so intervals may mislead. Use more "
            "informative proxies, or report bounds().",
            code="weak-proxies",
        )
    if not (sieve := whole.solution.sieve).covariates.size:
        return
    law, counts = sieve.laws(whole.solution.parameters)[D], sieve.counts(whole.sampling)
    tilts, totals = law.tilts(sieve.covariates)
    chances = tilts * (NODE_WEIGHTS / totals @ law.base.T)
    if (share := counts @ (chances.min(axis=1) < _RARE_ARM) / counts.sum()) > _POOR_OVERLAP:
        yield IdentificationWarning(
            f"The covariates give {share:.0%} of the rows less than a {_RARE_ARM:.0%} chance of "
            "one arm, so their effects are extrapolated and may be wrong. Leave out those rows.",
            code="poor-overlap",
        )
