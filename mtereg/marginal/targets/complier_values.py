"""Which two values of the instruments have the lowest and the highest take-up.

Values are ranked by a linear first stage, at given covariates and fixed effects. The extremes of
several noisy rates lie too far apart, so where the ranking is in doubt, some rows make the choice
and the others the estimate (Cox, 1975).
"""

from dataclasses import dataclass

import numpy as np

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.design.equations import excluded_variables
from mtereg.diagnostics.thresholds import FEW_ROWS
from mtereg.errors import IdentificationWarning, MteregWarning
from mtereg.inference.sampling import Sampling
from mtereg.marginal.instruments import value_table
from mtereg.marginal.plan import Plan
from mtereg.marginal.targets.direct import is_binary
from mtereg.marginal.targets.doubly_robust import ObservedValues
from mtereg.numerics.counts import tally
from mtereg.numerics.factors import Projection
from mtereg.propensity.folds import FOLD_STREAM, assign_folds, content_order

_CLEAR_LEAD = 2.0  # standard errors; with such a lead, choosing biases an estimate little
_PARTS = 3  # one of them chooses
_COLLINEAR = 1e-9  # the share of a contrast's variance that counts as none


@dataclass(frozen=True, eq=False)
class _Rates:
    """Take-up at each value but for a constant, and the covariance of those rates.

    Attributes:
        linked: Whether the data identify the difference between each two values.
        rank: The number of directions in which the rates are free to differ.
    """

    values: FloatArray
    covariance: FloatArray
    linked: BoolArray
    rank: int

    def rises(self) -> FloatArray:
        """The rise in take-up from each value (a row) to each other; -inf without a link."""
        return np.where(self.linked, self.values - self.values[:, None], -np.inf)

    def errors(self, low: int = 0, high: int = 0) -> FloatArray:
        """The standard error of each rise less that from `low` to `high`."""
        unit = np.eye(len(self.values))
        contrasts = unit - unit[:, None] - (unit[high] - unit[low])
        return np.sqrt(np.vecdot(contrasts @ self.covariance, contrasts).clip(0))


def extreme_values(plan: Plan) -> tuple[ObservedValues | None, list[MteregWarning]]:
    """The two values between which take-up rises most, if the instruments have few."""
    if (codes := plan.instrument.codes) is None:
        return None, []
    sampling = plan.sample.sampling
    weights = plan.sample.weight_vector()
    counts = tally(codes, sampling.counts, weights > 0)
    seen = counts >= FEW_ROWS
    if is_binary(plan):
        seen[np.argsort(tally(codes, sampling.counts))[:-2]] = False
    if seen.sum() < 2:
        return None, []
    if sampling.clusters is not None:
        spans = np.bincount(np.unique(sampling.clusters * len(counts) + codes) % len(counts))
        if np.median(spans[seen]) < _PARTS:  # as where each judge is a cluster
            sampling = sampling.without_clusters()
    terms, pairs = _terms(plan, codes), np.outer(seen, seen) & ~np.eye(len(seen), dtype=bool)
    rates = _rates(plan, codes, terms, weights, sampling)
    rises = np.where(pairs, rates.rises(), -np.inf)
    ends = _best(rises, pairs)
    members = [codes == end for end in ends]
    # With one direction only its sign is chosen, and the fit warns if that is in doubt.
    if rates.rank < 2 or seen.sum() == 2 or not np.isfinite(rises[ends]):
        return ObservedValues((members[0], members[1])), []
    rivals = np.nonzero(rises >= rises[ends] - _CLEAR_LEAD * rates.errors(*ends))
    in_doubt = [bool((own != end).any()) for own, end in zip(rivals, ends, strict=True)]
    if not any(in_doubt):
        return ObservedValues((members[0], members[1])), []
    choosing = _choosing_rows(plan, codes, sampling)
    enough = np.bincount(codes, (weights > 0) & ~choosing) >= FEW_ROWS
    lows, highs = (
        enough if doubt else np.arange(len(seen)) == end
        for doubt, end in zip(in_doubt, ends, strict=True)
    )
    pairs &= np.outer(lows, highs)
    rates = _rates(plan, codes, terms, weights * choosing, sampling)
    ends = _best(rates.rises() - rates.errors(), pairs)  # so that no rare value wins by its noise
    low, high = (
        (codes == end) & ~(choosing & doubt) for end, doubt in zip(ends, in_doubt, strict=True)
    )
    return ObservedValues((low, high)), [_doubt_note(plan, codes, ends)]


def _best(scores: FloatArray, pairs: BoolArray) -> tuple[int, int]:
    """The low and the high value of the allowed pair that has the highest score."""
    allowed = np.flatnonzero(pairs) if pairs.any() else np.arange(pairs.size)
    return divmod(int(allowed[scores.flat[allowed].argmax()]), len(pairs))


def _terms(plan: Plan, codes: IntArray) -> FloatArray:
    """The first stage's terms in the instruments (rows) at each value, made orthonormal.

    So a number has its extremes at its ends, and a factor at any two levels.
    """
    counts = np.bincount(codes)
    terms = np.eye(len(counts))
    if not (plan.instrument.hand_built or plan.design.instruments[0].coded):
        terms = np.array([np.bincount(codes, c) for c in value_table(plan.design).T]) / counts
    terms = terms - terms.mean(axis=1, keepdims=True)
    terms /= np.maximum(np.linalg.norm(terms, axis=1, keepdims=True), np.finfo(float).tiny)
    _, sizes, basis = np.linalg.svd(terms, full_matrices=False)
    return basis[sizes**2 > _COLLINEAR]


def _rates(
    plan: Plan, codes: IntArray, terms: FloatArray, weights: FloatArray, sampling: Sampling
) -> _Rates:
    """The rates on the rows with weight, by Frisch-Waugh-Lovell and one term at a time."""
    columns, count = plan.sample.columns, terms.shape[1]
    matrix = columns.control_matrix
    controls = Projection(matrix, weights)
    slopes = np.array([controls.coefficients(term[codes]) for term in terms])
    sums = [
        np.bincount(codes, weights * (term[codes] - matrix.dot(own)), count)
        for term, own in zip(terms, slopes, strict=True)
    ]
    sizes, directions = np.linalg.eigh(terms @ np.transpose(sums))
    free = sizes > _COLLINEAR * weights.sum() / count
    maps = terms.T @ (directions[:, free] / sizes[free]) @ directions[:, free].T
    treatment = columns.treatment - controls.fitted(columns.treatment)
    values = maps @ terms @ np.bincount(codes, weights * treatment, count)
    residuals = (treatment - values[codes] + controls.fitted(values[codes])) * (weights > 0)

    def influence(span: slice) -> FloatArray:
        return ((terms[:, codes[span]] - matrix.dot(slopes, span)) * residuals[span]).T

    covariance = maps @ sampling.covariance(influence) @ maps.T * len(codes) ** 2
    unknown = terms.T @ directions[:, ~free]
    linked = ((unknown - unknown[:, None]) ** 2).sum(axis=2) < _COLLINEAR
    return _Rates(values, covariance, linked, int(free.sum()))


def _choosing_rows(plan: Plan, codes: IntArray, sampling: Sampling) -> BoolArray:
    """A random part of the clusters, or of each value's rows, whatever the order of the rows."""
    sampling.require_rows("choosing two values of the instruments on some of the rows")
    design = plan.design
    blocks = (design.covariates, design.instruments[0])
    columns = [design.outcome, design.treatment, *(c for block in blocks for c in block.values.T)]
    rng = np.random.default_rng([plan.inference.seed, FOLD_STREAM])
    order = content_order(columns)
    ranks = np.unique(codes[order], return_index=True)[1]  # as codes follow the rows' order
    return assign_folds(_PARTS, order, 1.0 * ranks[codes], sampling, rng) == 0


def _doubt_note(plan: Plan, codes: IntArray, ends: tuple[int, int]) -> MteregWarning:
    """The warning that names the two values which some of the rows chose."""
    design = plan.design
    low, high = (
        {name: _plain(design.variable(name)[row]) for name in excluded_variables(design)}
        for row in (int(np.argmax(codes == end)) for end in ends)
    )
    return IdentificationWarning(
        "The data leave open which values of the instruments have the lowest and the highest "
        "take-up, and the extremes of noisy rates would overstate the compliers' share. So a "
        f"random third of the sample chose {low} and {high}, and the rest compares them. To use "
        "all rows, give two values that you chose for other reasons.",
        code="unclear-extremes",
    )


def _plain(value: object) -> object:
    """A value as users would write it."""
    if isinstance(value, np.generic):
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value
