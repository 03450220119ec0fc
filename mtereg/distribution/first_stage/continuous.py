"""A continuous type, with any covariates as regressors."""

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.distribution.checks.misfit import (
    WEAK_CORRELATION,
    discrete_notes,
    rank_correlation,
    tight_notes,
)
from mtereg.distribution.checks.types import rejection_notes
from mtereg.distribution.columns import Columns
from mtereg.distribution.fit import TypeFit
from mtereg.distribution.settings import ARMS, BinPlan
from mtereg.distribution.solvers.cells import Cells, Experiment
from mtereg.distribution.solvers.continuous import ContinuousType
from mtereg.distribution.solvers.sieve import NODE_WEIGHTS, ROUGH, D, Maximum, Sieve
from mtereg.distribution.targets.falsification import SAME_SHARES
from mtereg.distribution.targets.wald import CellScores
from mtereg.errors import (
    ConvergenceWarning,
    IdentificationError,
    IdentificationWarning,
    MteregWarning,
)
from mtereg.inference.tests import WaldTest
from mtereg.numerics.regressors import Regressors
from mtereg.words import listing

_RARE, _MANY = 0.02, 0.05  # a chance of an arm, and a share of rows with less


def fit_continuous(columns: Columns, plan: BinPlan, randomised: bool) -> TypeFit:
    experiment, covariates = columns.experiments[0], _covariates(columns)
    cuts, notes = plan.sieve_cuts(experiment)
    sieve, sampling = Sieve.of(experiment, cuts), experiment.sampling
    counts = sieve.counts(sampling)
    start = sieve.start(counts)
    if covariates is not None:
        start = sieve.maximise(counts, start, ROUGH).parameters
        sieve, start = sieve.with_covariates(covariates, start)
        counts = sieve.counts(sampling)
    found = sieve.maximise(counts, start)
    ranges = experiment.outcome_proxy.ranges(cuts.outcome_proxy)

    correlation = rank_correlation(experiment, covariates)
    tests = (_same_types_test(sieve, found, experiment),) if randomised else ()
    notes += [*_fit_notes(sieve, found, counts, correlation), *rejection_notes(tests)]
    solution = ContinuousType.of(experiment.outcome, sieve, found, ranges, counts)
    notes += [*discrete_notes(experiment, covariates), *tight_notes(solution, sampling)]
    facts = {
        "Method": "sieve likelihood, which is this package's own and not the paper's. Its "
        "intervals leave out the sieve's approximation error.",
        "Types": "continuous",
        "Bins": plan.describe(cuts),
        "Identification": f"the proxies' rank correlation is {correlation:.2f} "
        f"(weak below {WEAK_CORRELATION:g})",
    }
    return TypeFit(
        solution,
        sampling,
        "continuous",
        "Sieve",
        tuple(facts.items()),
        {"proxy_correlation": correlation},
        tests,
        tuple(notes),
        covariates=covariates,
    )


def _covariates(columns: Columns) -> FloatArray | None:
    """The centred and scaled columns, each of which must vary in each arm."""
    if columns.covariates is None:
        return None
    values, names = columns.covariates.values, columns.covariates.names
    arms = np.repeat([0, 1], columns.experiments[0].arm_sizes)
    for arm, name in enumerate(ARMS):
        if lost := np.setdiff1d(
            range(len(names)), Regressors(values, among=arms == arm).kept - 1
        ).tolist():
            raise IdentificationError(
                f"Among the {name}, {listing(names[j] for j in lost)} cannot be told from the "
                "other covariates, as when a stratum lacks an arm. Leave out those rows or that "
                "covariate."
            )
    return np.ascontiguousarray(Regressors(values).rows()[:, 1:])


def _same_types_test(sieve: Sieve, found: Maximum, experiment: Experiment) -> WaldTest:
    """Test that the treatment's logit does not depend on the type."""
    picks = np.eye(len(found.parameters))[sieve.places[D]][2 : 2 + sieve.measures[D].loadings]
    influence = sieve.influence(found, sieve.counts(experiment.sampling), picks)
    # Each unit is a cell, in a table whose halves are the arms.
    size, treated = len(influence), sieve.codes[-1, sieve.units]
    scores = CellScores.of(Cells(sieve.units + size * treated, (2, size)), experiment.sampling)
    return scores.wald(SAME_SHARES, picks @ found.parameters, np.tile(influence, (2, 1)))


def _fit_notes(
    sieve: Sieve, found: Maximum, counts: FloatArray, correlation: float
) -> list[MteregWarning]:
    notes: list[MteregWarning] = []
    if not found.converged:
        text = (
            "The sieve's likelihood had not reached its maximum at the iteration limit. Use more "
            "informative proxies, fewer covariates or finite types."
        )
        notes.append(ConvergenceWarning(text))
    if correlation < WEAK_CORRELATION:
        text = (
            f"Identification of a continuous type is weak: the proxies' rank correlation is only "
            f"{correlation:.2f} (below {WEAK_CORRELATION:g}), so intervals may mislead. Use more "
            "informative proxies, or report bounds()."
        )
        notes.append(IdentificationWarning(text))
    if not sieve.covariates.size:
        return notes
    law = sieve.laws(found.parameters)[D]
    tilts, totals = law.tilts(sieve.covariates)
    chances = tilts * (NODE_WEIGHTS / totals @ law.base.T)
    if (share := counts @ (chances.min(axis=1) < _RARE) / counts.sum()) > _MANY:
        text = (
            f"The covariates give {share:.0%} of the rows less than a {_RARE:.0%} chance of one "
            "arm, so their effects are extrapolated and may be wrong. Leave out those rows."
        )
        notes.append(IdentificationWarning(text))
    return notes
