"""Signs that the type is not of the kind, or not of the number, that was fitted."""

from collections.abc import Callable, Iterator

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.diagnostics.thresholds import MISFIT_LEVEL
from mtereg.distribution.solvers.binning import MASS_POINT, Ecdf
from mtereg.distribution.solvers.cells import Cuts, Experiment
from mtereg.distribution.solvers.classes import diagonal_membership, latent_classes
from mtereg.distribution.solvers.continuous import ContinuousType
from mtereg.distribution.solvers.sieve import MIN_VALUES, PROXY_GRID, ROUGH_GAIN, Y0, Y1, D, Sieve
from mtereg.distribution.solvers.solution import Subgroup
from mtereg.distribution.targets.rank import outcome_rank_test
from mtereg.distribution.targets.wald import CellVariance, sum_of_tests
from mtereg.errors import IdentificationWarning, InferenceWarning, MteregWarning
from mtereg.inference.sampling import Sampling

# All of these are rules of thumb.
WEAK_CORRELATION = 0.25  # of the proxies' ranks, below which a continuous type is weakly identified
_CLEAR_GAIN = 10  # in adjusted log-likelihood, for one model to be plainly better than another
_NEARLY_COMONOTONE = 0.85  # the correlation of the normal scores of Y(0) and Y(1)


def misfit_notes(
    experiments: list[Experiment], types: int, rejected: bool
) -> Iterator[MteregWarning]:
    """A warning of a continuous type or of too few types, from each covariate cell's rows.

    If the proxies' rank test has already `rejected` this many types, that is not said again.
    """
    gains = [sieve_likelihood_gain(experiment) for experiment in experiments]
    gain = sum(over(types) for over in gains)
    over_more = sum(over(types + 1) for over in gains) if gain > _CLEAR_GAIN else 0.0
    harm = "The spread of the effect is then likely to be overstated, and intervals to miss."
    advice = f'{harm} Try types={types + 1}, or types="continuous" if that warns too.'
    if over_more > _CLEAR_GAIN / 2:
        cure = 'Use types="continuous".'
        if np.median([rank_correlation(e) for e in experiments]) < WEAK_CORRELATION:
            cure = 'The proxies are too weakly related for types="continuous", so report bounds().'
        yield IdentificationWarning(
            f"The type looks continuous: that fits better than {types} types, by {gain:.0f} in "
            f"adjusted log-likelihood. {harm} {cure}",
            code="continuous-type",
        )
    elif rejected:
        return
    elif gain > _CLEAR_GAIN:
        sign = f"{types + 1} fit better, by {gain - over_more:.0f} in adjusted log-likelihood"
        yield IdentificationWarning(
            f"{types} types look too few: {sign}. {advice}", code="too-few-types"
        )
    elif sum_of_tests([outcome_rank_test(e, types) for e in experiments]).p_value < MISFIT_LEVEL:
        sign = f"the outcome varies with the proxies in more ways (rank test, p < {MISFIT_LEVEL:g})"
        yield IdentificationWarning(
            f"{types} types look too few: {sign}. {advice}", code="too-few-types"
        )


def discrete_notes(
    experiment: Experiment, covariates: FloatArray | None, has_terms: bool
) -> Iterator[MteregWarning]:
    """A warning if two or three types fit far better than a continuous one.

    `has_terms` says that the user gave covariates, beside any that stand for absorbed strata.
    """
    net = experiment if covariates is None else _net_of(covariates, experiment)
    over = sieve_likelihood_gain(net)
    with_covariates = (
        " That takes many small strata as absorb=, and no numeric covariate; subtracting its part, "
        "with one slope for both arms, from the outcome and the proxies leaves everyone's effect "
        "as it is."
    )
    if (gain := -min(over(2), over(3))) >= 2 * _CLEAR_GAIN:
        yield IdentificationWarning(
            f"The type looks discrete: a few types fit better than a continuous one, by {gain:.0f} "
            'in adjusted log-likelihood, so the intervals may miss. Use types="auto".'
            + with_covariates
            * has_terms,
            code="discrete-type",
        )


def _net_of(covariates: FloatArray, experiment: Experiment) -> Experiment:
    """Each variable less its regression on the covariates, unless that would split mass points."""
    root, controls = np.sqrt(experiment.sampling.weight_vector()), experiment.arm_sizes[0]
    columns = np.column_stack([np.ones(len(root)), covariates])

    def residuals(ecdf: Ecdf, rows: slice) -> FloatArray:
        values = ecdf.column
        if ecdf.masses.max() >= MASS_POINT:
            return values
        slopes = np.linalg.lstsq(columns[rows] * root[rows, None], values * root[rows])[0]
        return values - columns[rows] @ slopes

    y, z = (
        np.concatenate(list(map(residuals, ecdfs, experiment.arms)))
        for ecdfs in (experiment.outcome, experiment.treatment_proxy)
    )
    x = residuals(experiment.outcome_proxy, slice(None))
    order = np.lexsort([y, np.arange(len(y)) >= controls])
    return Experiment.of(y[order], controls, x[order], z[order], experiment.sampling.take(order))


def comonotone_notes(solution: ContinuousType, sampling: Sampling) -> Iterator[MteregWarning]:
    """A warning if the two outcomes move almost as one, which the sieve cannot resolve."""
    weights = solution.law(sampling, solution.parameters, Subgroup()).pair_weights.value
    shares = weights.sum(axis=1), weights.sum(axis=0)
    scores = [solution.sieve.measures[number].shifts[:, 0] for number in (Y0, Y1)]
    control, treated = (s - share @ s for s, share in zip(scores, shares, strict=True))
    spread = np.sqrt((shares[0] @ control**2) * (shares[1] @ treated**2))
    if (together := control @ weights @ treated) > _NEARLY_COMONOTONE * spread + 1e-12:
        yield InferenceWarning(
            f"Y(0) and Y(1) move almost as one (their normal scores' correlation is "
            f"{together / spread:.2f}). The sieve resolves so little noise poorly, so the "
            "intervals of the variance, shares and quantiles often miss. Report "
            'bounds(assume="increasing") too.',
            code="outcomes-move-together",
        )


def sieve_likelihood_gain(experiment: Experiment) -> Callable[[int], float]:
    """How far the sieve's log-likelihood exceeds that of a given number of latent classes.

    All are fitted to one table, and lose half their number of parameters, which is what fitting
    noise gains. The rows count as their effective number under the weights and clusters.
    """
    proxies = (experiment.outcome_proxy, *experiment.treatment_proxy)
    if min(len(ecdf.values) for ecdf in proxies) < MIN_VALUES:
        return lambda count: 0.0
    y0, y1, x, z0, z1 = (t.normal_cuts(*PROXY_GRID) for t in (*experiment.outcome, *proxies))
    cuts, sampling = Cuts((y0, y1), x, (z0, z1)), experiment.sampling
    sieve, cells = Sieve.of(experiment, cuts), experiment.cells(cuts)
    counts, table = sieve.counts(sampling), cells.table(sampling)
    found = sieve.maximise(counts, sieve.start(counts), ROUGH_GAIN)
    smooth = sieve.log_probabilities(found.parameters)
    free = np.array([len(measure.shares) - 1 for measure in sieve.measures])
    shapes = np.minimum(free, [measure.shapes.shape[1] for measure in sieve.measures])
    sieve_parameters = free.sum() + sieve.measures[D].loadings * shapes.sum()
    scores, occupied = CellVariance.of(cells, sampling), table.ravel() > 0

    def gain(count: int) -> float:
        start = diagonal_membership(table.shape[-1], count)
        fitted = latent_classes(table, start, 0.01 * ROUGH_GAIN / sampling.nobs).fitted
        gaps = np.zeros(table.size)
        gaps[occupied] = smooth - np.log(fitted.ravel()[occupied])
        gap = float(table.ravel() @ gaps)
        extra = sieve_parameters - (count * (free.sum() + 1) - 1)
        return float(gap / scores.squares.sum() - extra / 2) / scores.design_effect(gaps - gap)

    return gain


def rank_correlation(experiment: Experiment, covariates: FloatArray | None = None) -> float:
    """The smaller of the arms' absolute rank correlations of the proxies, given the covariates."""
    x, found = experiment.outcome_proxy.mid_ranks(), []
    for z, rows in zip(experiment.treatment_proxy, experiment.arms, strict=True):
        root = np.sqrt(experiment.sampling.weight_vector()[rows, None])
        ranks = np.column_stack([x[rows], z.mid_ranks()]) * root
        given = root if covariates is None else np.hstack([root, covariates[rows] * root])
        ranks -= given @ np.linalg.lstsq(given, ranks)[0]
        products = ranks.T @ ranks
        found.append(abs(products[0, 1]) / np.sqrt(products[0, 0] * products[1, 1] + 1e-20))
    return float(min(found))
