"""How the covariates must enter the sieve: through which terms, and in which cells.

Whatever the covariates give to both outcomes and the sieve leaves out passes for luck, which
overstates the spread of the effect. A needless term or cell costs only a little precision, so the
fit takes those that a score test finds.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mtereg.arrays import BoolArray, FloatArray
from mtereg.design.block import Block
from mtereg.diagnostics.added_terms import AddedTerms
from mtereg.diagnostics.products import ProductSearch
from mtereg.diagnostics.thresholds import MISFIT_LEVEL
from mtereg.distribution.checks.breaks import best_breaks
from mtereg.distribution.solvers.binning import Ecdf
from mtereg.distribution.solvers.cells import Experiment
from mtereg.errors import IdentificationWarning, MteregWarning
from mtereg.inference.sampling import Sampling
from mtereg.inference.zero_mean import zero_mean_test
from mtereg.numerics.regressors import Regressors
from mtereg.words import listing

_MAX_TERMS = 12  # that are added, which bounds the cost
_MATERIAL = 0.05  # a smaller partial correlation biases the variance by about 1% or less
_SEARCHED = 20  # by a rule of thumb, the search for a break counts as this many tests


def missing_terms(
    experiment: Experiment, block: Block, others: FloatArray
) -> dict[str, FloatArray]:
    """The terms that regressions of the normal scores of y, x and z need: smooth ones, then breaks.

    The regressions also have the `others`, whose form is not in question.
    """
    ecdfs = [Ecdf.of(column, experiment.sampling.weights) for column in block.columns()]
    terms = _smooth_terms(experiment, block, ecdfs, others)
    numeric = {n: e for n, e in zip(block.names, ecdfs, strict=True) if len(e.values) > 2}
    while numeric and len(terms) < _MAX_TERMS:
        base = Regressors(block.matrix, np.column_stack([others, *terms.values()]))
        found = _next_break(experiment, numeric, base)
        if found.keys() <= terms.keys():
            break
        terms |= found
    return terms


def _next_break(
    experiment: Experiment, covariates: dict[str, Ecdf], base: Regressors
) -> dict[str, FloatArray]:
    """The strongest jump or bend in a covariate that a score test finds, if there is one."""
    sampling, columns = experiment.sampling, base.rows()
    residuals, ones = _residuals(experiment, base), np.ones(len(columns))
    level = MISFIT_LEVEL / len(residuals) / len(covariates) / _SEARCHED
    breaks = best_breaks(covariates, residuals, columns, sampling.weight_vector())
    for found in sorted((b for b in breaks if b.gain > _MATERIAL**2), key=lambda b: -b.gain):
        term = {found.label: found.column}
        tests = (AddedTerms(r, columns.T, term, ones, sampling).test([*term]) for r in residuals)
        if any(test.p_value < level for test in tests):
            return term
    return {}


def _smooth_terms(
    experiment: Experiment, block: Block, ecdfs: list[Ecdf], others: FloatArray
) -> dict[str, FloatArray]:
    """The smooth terms that score tests find, the strongest first.

    The candidates are the numeric covariates' normal scores, which stand in for a logarithm or a
    root, and the squares, cubes and products of those and of the covariates.
    """
    sampling, ones = experiment.sampling, np.ones(len(others))
    candidates = _candidates(experiment, block, ecdfs, others)
    if not candidates:
        return {}
    base = Regressors(block.matrix, others)
    residuals = _residuals(experiment, base)
    regressions = [AddedTerms(r, base.rows().T, candidates, ones, sampling) for r in residuals]
    level, chosen = MISFIT_LEVEL / len(regressions) / len(block.names), list[str]()
    while len(chosen) < _MAX_TERMS:
        gains = sorted(
            (regression.partial_r2([name], chosen), j, name)
            for j, regression in enumerate(regressions)
            for name in candidates
        )
        found = (
            name
            for gain, j, name in reversed(gains)
            if gain > _MATERIAL**2 and regressions[j].test([name], chosen).p_value < level
        )
        if (best := next(found, None)) is None:
            break
        chosen.append(best)
    return {name: candidates[name] for name in chosen}


def _candidates(
    experiment: Experiment, block: Block, ecdfs: list[Ecdf], others: FloatArray
) -> dict[str, FloatArray]:
    """The numeric covariates' normal scores, and the products that a search picks out."""
    sampling = experiment.sampling
    numeric = [j for j, ecdf in enumerate(ecdfs) if len(ecdf.values) > 2]
    scores = {f"normal_score({block.names[j]})": ecdfs[j].normal_scores() for j in numeric}
    origins = [*range(len(ecdfs)), *numeric]
    variables = [block.column_variables[j] for j in origins]
    allowed = np.array([[first != second for first in variables] for second in variables])
    np.fill_diagonal(allowed, np.isin(origins, numeric))
    pool = Regressors(np.column_stack([block.values, *scores.values(), others]))
    search = ProductSearch(pool, np.pad(allowed, (0, others.shape[1])))
    residuals = _residuals(experiment, pool)
    found = search.significant(residuals, sampling.weight_vector(), sampling, (_MATERIAL,))
    if found is None:
        return scores
    columns = [*block.names, *scores, *[""] * others.shape[1]]
    names = found.names(columns)[len(columns) :]
    return scores | dict(zip(names, search.columns(found).T, strict=True))


def _residuals(experiment: Experiment, columns: Regressors) -> FloatArray:
    """Those of each arm's regressions of y, x and z, and then y's with opposite signs by arm."""
    scores, weights = experiment.normal_scores(), experiment.sampling.weight_vector()
    for rows in experiment.arms:
        scores[:, rows] -= columns.take(rows).fitted(scores[:, rows], weights[rows])
    return np.vstack([scores, scores[0] * np.repeat([-1, 1], experiment.arm_sizes)])


@dataclass(frozen=True, eq=False)
class Split:
    """A covariate across which the sieve differs, and the rows above its middle.

    Attributes:
        conditions: For each side, words such as {"age <=": "40"}.
    """

    name: str
    upper: BoolArray
    conditions: tuple[dict[str, str], dict[str, str]]


def needed_splits(
    scores: FloatArray, names: tuple[str, ...], values: FloatArray, sampling: Sampling, nobs: int
) -> list[Split]:
    """The covariates that the sieve's `scores` [row, score] move with, the strongest first.

    The scores are those of loadings and spreads, which the sieve takes to be the same for all. The
    tests ignore that its slopes were estimated, which is cautious. In simulations a correlation of
    r biases the effect's variance by a share of about r^2, and half its standard error is a share
    of about 1 / sqrt(n), for the whole sample's `nobs`. A smaller one is not worth a split.
    """
    centred, found = scores - sampling.mean(scores), []
    centred /= np.sqrt(sampling.mean(centred**2)) + 1e-300
    level = MISFIT_LEVEL / max(len(names), 1) / scores.shape[1]
    for name, column in zip(names, values.T, strict=True):
        ecdf = Ecdf.of(column, sampling.weights)
        if len(ecdf.values) < 2:
            continue
        ranks = ecdf.mid_ranks() - 0.5
        moments = centred * (ranks / np.sqrt(sampling.mean(ranks**2)))[:, None]
        sizes = np.abs(sampling.mean(moments))
        material = moments.T[sizes > max(nobs**-0.25, _MATERIAL)]
        if any(zero_mean_test(name, m[:, None], sampling).p_value < level for m in material):
            found.append((sizes.max(), _split_in_the_middle(name, ecdf)))
    return [split for _, split in sorted(found, key=lambda pair: -pair[0])]


def _split_in_the_middle(name: str, ecdf: Ecdf) -> Split:
    """The cut between two of a covariate's values that comes nearest to halving the rows."""
    last = int(np.abs(ecdf.cumulative[:-1] - 0.5).argmin())
    cut = f"{ecdf.values[last]:.4g}"
    conditions = {f"{name} <=": cut}, {f"{name} >": cut}
    if len(ecdf.values) == 2:
        conditions = {f"{name} =": cut}, {f"{name} =": f"{ecdf.values[1]:.4g}"}
    return Split(name, ecdf.codes > last, conditions)


def form_notes(terms: int, unsplit: list[str]) -> Iterator[MteregWarning]:
    """Warnings of what the added terms and the cells have not cured."""
    harm = "so the spread of the effect is likely to be overstated"
    if terms >= _MAX_TERMS:
        yield IdentificationWarning(
            f"The covariates act through more than the {terms} terms that the fit adds by itself, "
            f"{harm}. Write their form in covariates=, with splines or interactions.",
            code="covariate-form",
        )
    if unsplit:
        yield IdentificationWarning(
            f"The type's part in the outcome or the proxies, or the outcome's noise, varies with "
            f"{listing(dict.fromkeys(unsplit))}, but the rows cannot be split further to fit it, "
            f"{harm}. If the outcome's scale grows with a covariate, take its logarithm. "
            "Otherwise report bounds() too.",
            code="covariate-form",
        )
