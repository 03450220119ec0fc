"""Confidence sets that hold a value t + s wherever s^2 <= c^2 Var(psi + s b) (Fieller, 1954)."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from mtereg.arrays import FloatArray
from mtereg.inference.estimates import Estimates
from mtereg.inference.linearised import Influence
from mtereg.inference.sampling import Sampling

_ANGLES = 501  # points of the search, in which b is the tangent of an angle
_OVERIDENTIFICATION_LEVEL = 0.05  # the conventional one


def set_variances(
    sampling: Sampling, influence: Influence | FloatArray, clusters_fitted: bool = False
) -> FloatArray:
    """The `variances` of `fieller_sets`, from influence values with the columns psi and then b.

    `clusters_fitted` says that the instruments fit every cluster's mean treatment, as judges do
    under clustering by judge. The clusters' totals of b then hold the instruments' signal, or
    nothing, and never its error. That error is taken from the rows, as independent.
    """
    covariance = sampling.covariance(influence)
    psi, b = np.split(np.arange(len(covariance)), 2)
    found = covariance[[psi, psi, b], [psi, b, b]]
    if sampling.rests_on_one_cluster:
        return found * np.nan
    if clusters_fitted:
        found[1:] = sampling.without_clusters().covariance(influence)[[psi, b], [b, b]]
        most = np.sqrt(np.abs(found[0]) * found[2])
        found[1] = np.clip(found[1], -most, most)
    return found


def fieller_sets(
    index: pd.Index, values: FloatArray, variances: FloatArray, critical: FloatArray
) -> pd.DataFrame:
    """An interval, two rays with a gap between them, or the whole line, for each estimate.

    The rows of `variances` are those of psi, its covariances with b, and those of b. A set is
    bounded exactly if the strength, 1 / Var(b), exceeds the square of its critical value.
    """
    own, mixed, denominator = variances * critical**2
    lead = 1 - denominator
    with np.errstate(divide="ignore", invalid="ignore"):
        root = np.sqrt(mixed**2 + lead * own)
        low, high = np.sort(values + (mixed + np.outer([-1, 1], root)) / lead, axis=0)
        strength = 1 / variances[2]
    bounded, edge = lead > 0, np.where(np.isnan(values + own + lead), np.nan, np.inf)
    columns = {
        "conf_low": np.where(bounded, low, -edge),
        "conf_high": np.where(bounded, high, edge),
        "gap_low": np.where(bounded, np.nan, low),
        "gap_high": np.where(bounded, np.nan, high),
        "strength": np.where(np.isnan(edge), np.nan, strength),
    }
    return pd.DataFrame(columns, index=index.copy())


def ratio_frame(both: Estimates, name: str, level: float) -> pd.DataFrame:
    """The first of two estimates over the second, with its set and the test that agrees with it."""
    (above, below), index = both.values, pd.Index([name])
    value = np.array([above / below])
    # The ratio's influence, and the derivative of that in the ratio.
    parts = both.linear(np.array([[1, -value[0]], [0, -1]]) / below, pd.RangeIndex(2))
    ratio, covariance = replace(parts.at([0]), index=index, values=value), parts.reported_covariance
    variances = np.array([[covariance[0, 0]], [covariance[0, 1]], [covariance[1, 1]]])
    sets = fieller_sets(index, value, variances, ratio.widened(special.ndtri((1 + level) / 2)))
    frame = ratio.frame(level)
    frame[["statistic", "p_value"]] = both.at([0]).frame(level)[["statistic", "p_value"]].to_numpy()
    frame["statistic"] *= np.sign(below)
    ends = sets.columns.drop("strength")
    frame[ends] = sets[ends]
    return frame


def anderson_rubin(
    coefficients: FloatArray, covariance: FloatArray, level: float
) -> tuple[float, float, float, float] | None:
    """The values b for which several reduced-form coefficients may be b times the first stage's.

    `coefficients` has those two rows. The result is the ends of the set and of its widest gap, or
    None if no b fits them all: the instruments then estimate different effects.
    """
    from scipy import optimize

    count, variances = coefficients.shape[1], np.diag(covariance).reshape(2, -1)
    blocks, unit = covariance.reshape(2, count, 2, count), np.sqrt(np.mean(np.divide(*variances)))

    def statistics(angles: FloatArray) -> FloatArray:
        mix = np.column_stack([np.cos(angles), -unit * np.sin(angles)])
        gaps, spread = mix @ coefficients, np.einsum("ta,aibj,tb->tij", mix, blocks, mix)
        return np.einsum("ti,tij,tj->t", gaps, np.linalg.pinv(spread, hermitian=True), gaps)

    # A strong set is narrower than any grid, so the grid is refined around its least point.
    angles = np.linspace(-np.pi / 2, np.pi / 2, _ANGLES)
    best = int(np.clip(statistics(angles).argmin(), 1, _ANGLES - 2))
    angles = np.union1d(angles, np.linspace(angles[best - 1], angles[best + 1], _ANGLES))
    found, limit = statistics(angles), special.chdtri(count, 1 - level)
    if found.min() > min(special.chdtri(count - 1, _OVERIDENTIFICATION_LEVEL), limit):
        return None

    def root(j: int) -> float:
        return optimize.brentq(lambda a: statistics(np.array([a]))[0] - limit, *angles[j : j + 2])

    roots = unit * np.tan([root(j) for j in np.flatnonzero(np.diff(found > limit)).tolist()])
    ends = np.array(roots if found[0] > limit else [-np.inf, *roots, np.inf])
    gaps = np.vstack([ends[1:-1].reshape(-1, 2), [np.nan, np.nan]])
    start, stop = gaps[np.nan_to_num(gaps[:, 1] - gaps[:, 0]).argmax()]
    return ends[0], ends[-1], start, stop
