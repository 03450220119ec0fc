"""From the `propensity` option to a fitted first stage."""

from collections.abc import Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import OptionError
from mtereg.inference.sampling import Sampling
from mtereg.numerics.coded import Matrix
from mtereg.numerics.links import LINKS
from mtereg.numerics.regressors import Regressors
from mtereg.options import check_choice, refuse_unused
from mtereg.propensity.given import check_scores
from mtereg.propensity.index import IndexModel
from mtereg.propensity.kernel import Kernel, fit_kernel
from mtereg.propensity.learner import fit_classifier
from mtereg.propensity.scikit import Learner, is_learner
from mtereg.propensity.series import fit_series
from mtereg.propensity.stage import FirstStage

__all__ = ["BUILT_IN", "Propensity", "fit_first_stage", "index_label", "is_learner"]

BuiltIn: TypeAlias = Literal["probit", "logit", "linear", "series", "kernel"]
BUILT_IN: tuple[str, ...] = get_args(BuiltIn)
Propensity: TypeAlias = BuiltIn | str | FloatArray | Kernel | Learner


def fit_first_stage(
    propensity: Propensity,
    blocks: Sequence[Matrix],
    names: Sequence[str],
    treatment: FloatArray,
    sampling: Sampling,
    *,
    regressors: Regressors | None = None,
    may_separate: frozenset[str] | None = frozenset(),
    folds: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    tiebreak: FloatArray | None = None,
) -> FirstStage:
    """Estimate P(D = 1 | first-stage columns). Index models give an IndexStage.

    Args:
        propensity: One of BUILT_IN, a `Kernel`, ready scores, or a scikit-learn classifier.
        blocks: The first-stage columns without a constant, as matrices side by side.
        names: The name of each column.
        treatment: D, as zeros and ones.
        sampling: Weights and clusters.
        regressors: `Regressors(*blocks)`, if the caller has it already.
        may_separate: The columns that may predict D perfectly for some rows; None for any.
        folds, seed, n_jobs, progress: For cross-fitting a classifier.
        tiebreak: Another column, such as the outcome. Rows that are alike in the first stage
            then get their folds by it, not by their position.
    """
    if is_learner(propensity):
        values = _joined(blocks)
        return fit_classifier(
            propensity, values, treatment, sampling, folds, seed, n_jobs, progress, tiebreak
        )
    if not isinstance(propensity, str | np.ndarray | Kernel):
        hint = f" Write {propensity.__name__}()." if isinstance(propensity, type) else ""
        raise OptionError(
            f"propensity= must be one of {', '.join(map(repr, BUILT_IN))}, a Kernel, a column of "
            f"scores or a scikit-learn classifier, not {type(propensity).__name__}.{hint}"
        )
    refuse_unused("unless propensity= is a scikit-learn classifier", folds=folds)
    if isinstance(propensity, Kernel):
        return fit_kernel(_joined(blocks), names, treatment, sampling, seed, propensity)
    if not isinstance(propensity, str):
        return check_scores(propensity, treatment, sampling)
    check_choice("propensity", propensity, BUILT_IN)
    if propensity == "series":
        return fit_series(_joined(blocks), names, treatment, sampling, may_separate)
    if propensity == "kernel":
        return fit_kernel(_joined(blocks), names, treatment, sampling, seed)
    regressors, link = regressors or Regressors(*blocks), LINKS.get(propensity)
    label, terms = index_label(propensity), tuple(names)
    model = IndexModel(label, regressors, terms, treatment, link, may_separate=may_separate)
    return model.fit(sampling)


def index_label(name: str) -> str:
    """The words in a summary for "probit", "logit" or "linear"."""
    return name if name in LINKS else "linear probability model"


def _joined(blocks: Sequence[Matrix]) -> FloatArray:
    """The blocks side by side, without a copy if there is only one."""
    return np.asarray(blocks[0]) if len(blocks) == 1 else np.hstack([*map(np.asarray, blocks)])
