"""What to warn about: the first stage, the quantiles, and biases that no standard error shows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mtereg.arrays import BoolArray, FloatArray
from mtereg.errors import (
    ExtrapolationWarning,
    IdentificationWarning,
    InferenceWarning,
    MteregWarning,
)
from mtereg.inference.sampling import Sampling
from mtereg.report.numbers import format_number
from mtereg.unconditional.estimator import Estimator, Solution
from mtereg.unconditional.solvers.functionals import Statistics, quantile_name
from mtereg.unconditional.solvers.quantiles import Quantiles
from mtereg.unconditional.solvers.series import SeriesFit, fit_series
from mtereg.unconditional.solvers.take_up import TakeUp

_WEAK = 10.0  # the squared t statistic, as in Staiger and Stock's rule for F
_AGAINST = 0.25
_MASS, _TIES = 0.01, 5
_TAIL_ROWS = 10
_SMOOTHING_BIAS = 0.1
_SIGNIFICANT = 2.5  # standard errors of a change; several statistics are tested at once
_NEGLIGIBLE = 0.02  # a change, as a share of the effect
_SHRINKAGE = 0.1


def weak_instrument(value: float, error: float, shift: str) -> Iterator[MteregWarning]:
    """Every effect is a ratio with the average first-stage derivative below the line."""
    if value**2 < _WEAK * error**2:
        yield IdentificationWarning(
            f"Weak instrument: the shift in {shift} moves take-up by {format_number(value)} "
            f"(std. err. {format_number(error)}, F = {(value / error) ** 2:.2f}, below "
            f"{_WEAK:g}). The effects then rest on the other instruments or on the curvature of "
            "the first stage, even if their errors look small. Shift a stronger instrument."
        )


def two_way_flows(take_up: TakeUp, sampling: Sampling) -> Iterator[MteregWarning]:
    """Effects are per net entrant, so they average the MTE only if few move the other way."""
    against = float(sampling.mean(np.maximum(-take_up.entry, 0)))
    if against / (1 + against) > _AGAINST:
        yield IdentificationWarning(
            "The policy moves people both into and out of treatment: for every 100 who go one "
            f"way, {100 * against / (1 + against):.0f} go the other. Effects are per unit of net "
            "take-up, so they can lie outside the range of anybody's own effect."
        )


def doubtful_densities(quantiles: Quantiles, nobs: int) -> Iterator[MteregWarning]:
    """A quantile's effect is divided by the outcome's density, which must exist and be known."""
    below, ties, above = quantiles.counts
    # A small atom matters too if it makes up much of the kernel estimate.
    window = quantiles.density * quantiles.bandwidth
    atoms = (ties >= _TIES) & ((quantiles.mass > _MASS) | (quantiles.mass > window / 2))
    if atoms.any():
        worst = np.argmax(np.where(atoms, quantiles.mass, 0))
        yield IdentificationWarning(
            f"The outcome has a mass point at {_listing(quantiles, atoms)}: "
            f"{quantiles.mass[worst]:.1%} of the sample equals {quantiles.values[worst]:g}. It has "
            "no density there, so those effects describe a smoothed outcome and depend on the "
            "bandwidth. Choose other quantiles; the mean effect is not affected."
        )
    sparse = ~atoms & (np.minimum(below, above) < _TAIL_ROWS)
    if sparse.any():
        yield InferenceWarning(
            f"Fewer than {_TAIL_ROWS} rows lie beyond {_listing(quantiles, sparse)}, so those "
            "effects and their errors are unreliable. Choose less extreme quantiles."
        )
    # The kernel's window is about two bandwidths wide.
    lonely = ~atoms & ~sparse & (2 * nobs * window < _TAIL_ROWS / 2)
    if lonely.any():
        yield InferenceWarning(
            f"Hardly any rows lie within the bandwidth ({quantiles.bandwidth:.4g}) of "
            f"{_listing(quantiles, lonely)}, so the density there is unreliable. Pass a larger "
            "bandwidth=, in the outcome's units."
        )
    noise = np.sqrt(3 / (32 * np.sqrt(np.pi)) / (nobs * window))
    blurred = ~atoms & ~sparse & (np.abs(quantiles.smoothing_bias) > _SMOOTHING_BIAS + 2 * noise)
    if blurred.any():
        yield InferenceWarning(
            f"The bandwidth ({quantiles.bandwidth:.4g}) is wide for the shape of the outcome at "
            f"{_listing(quantiles, blurred)}: smoothing may bias those effects by over "
            f"{_SMOOTHING_BIAS:.0%}. Pass a smaller bandwidth=, or take logs of a skewed outcome."
        )


def thin_arms(series: SeriesFit) -> Iterator[MteregWarning]:
    """The apparent effect compares the arms at every (P, X), so each arm must span them."""
    lost = len(series.by_arm.dependent) - 2 * len(series.pooled.dependent)
    if lost > 0:
        yield ExtrapolationWarning(
            f"{lost} series term(s) do not vary among the treated or among the untreated. The "
            "apparent effects and their bias take them to be alike in both arms; the policy "
            "effects are not affected."
        )


def _listing(quantiles: Quantiles, chosen: BoolArray) -> str:
    names = [quantile_name(level) for level in np.sort(quantiles.levels[chosen])]
    return ", ".join(names) if len(names) < 10 else f"{', '.join(names[:8])}, ..., {names[-1]}"


def omitted_curvature(
    estimator: Estimator, solution: Solution, statistics: Statistics
) -> Iterator[MteregWarning]:
    """Warn if the covariates' index would move an effect significantly, and by over its error.

    Both estimates are mean(r R) for an outcome column R, each with its own representer r. Given
    the regressors, their difference has the influence (r_rich - r) e, where e is the richer
    series' residual (Hausman 1978).
    """
    # Under a heavy ridge the two would differ by their shrinkage.
    if estimator.basis.index is not None or any(ridge_shrinkage(estimator, solution)):
        return
    richer = estimator.with_index()
    if richer.basis.width == estimator.basis.width:
        return
    sample = replace(solution.sample, basis=richer.basis)
    plain, rich = solution.series.policy(), fit_series(sample, richer.penalty).policy()
    extra = richer.basis.width - estimator.basis.width
    representer = np.pad(plain.representer, (0, extra))
    representers = np.column_stack([representer, rich.representer - representer])

    def influence(rows: slice) -> FloatArray:
        regressors = sample.regressors(rows, richer.basis.width).T
        residuals = sample.outcomes.rows(rows).T - rich.regression.coefficients.T @ regressors
        products = (representers.T @ regressors)[:, None] * residuals
        return products.reshape(-1, regressors.shape[1]).T

    error, noise = np.sqrt(np.diag(estimator.sampling.covariance(influence))).reshape(2, -1)
    change = np.abs(rich.values - plain.values)
    limit = np.max([error, _SIGNIFICANT * noise, _NEGLIGIBLE * np.abs(plain.values)], axis=0)
    moved = np.flatnonzero((error > 0) & (change > limit))
    if moved.size:
        worst = moved[np.argmax(change[moved] / error[moved])]
        before, after = (c.values[worst] / sample.outcomes.scale[worst] for c in (plain, rich))
        yield IdentificationWarning(
            "The series seems too stiff in the covariates, which biases the effects: with "
            f"covariate_index=True, the effect on {statistics.columns[worst]} moves from "
            f"{format_number(before)} to {format_number(after)}, more than sampling error "
            "explains. Pass covariate_index=True, or False to keep the paper's series."
        )


def ridge_shrinkage(estimator: Estimator, solution: Solution) -> Iterator[MteregWarning]:
    """Warn if the ridge takes much from an effect that is the same for everyone.

    Such an effect is proportional to that on the outcome P, which is one without a ridge.
    """
    if not estimator.ridge:
        return
    basis = estimator.basis
    score = np.zeros(basis.width)
    score[basis.covariates.width] = basis.spread
    lost = solution.series.policy().representer @ estimator.penalty @ score
    if lost > _SHRINKAGE:
        yield InferenceWarning(
            f"ridge={estimator.ridge:g} would pull a constant effect {lost:.0%} of the way to "
            "zero, and the intervals do not allow for that bias. Use a smaller ridge."
        )
