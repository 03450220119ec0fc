"""Ramsey's RESET for a probit, logit or linear first stage."""

import numpy as np

from mtereg.arrays import FloatArray, RowIndex
from mtereg.diagnostics.added_terms import AddedTerms
from mtereg.inference.sampling import Sampling
from mtereg.numerics.products import leading
from mtereg.propensity.index import IndexStage

_ROUNDING = 1e-8  # a smaller index or density is rounding error


def reset_terms(index: FloatArray, instruments_part: FloatArray) -> dict[str, FloatArray]:
    """The index t squared and cubed, and its instruments' part V squared and times t - V."""
    # Among those offered a treatment, V is rounding error alone.
    v = np.where(np.abs(instruments_part) < _ROUNDING, 0, instruments_part)
    return {"t^2": index**2, "t^3": index**2 * index, "V^2": v**2, "V S": v * (index - v)}


def added_to_index(
    stage: IndexStage, rows: RowIndex, terms: dict[str, FloatArray], sampling: Sampling
) -> AddedTerms:
    """Candidates for the index, on some rows with their `sampling`; with factors, on all.

    A score test in a binary model is one in the weighted regression of Fisher's scoring step.
    """
    treatment, scores, density = (
        stage.model.treatment[rows],
        stage.scores[rows],
        stage.density[rows],
    )
    residual = treatment - stage.index[rows]
    precision = stage.unseparated(np.ones(len(scores)), rows)
    if stage.link is not None:
        residual = (treatment - scores) / np.maximum(density, _ROUNDING)
        precision = density**2 / (scores * (1 - scores))
    base = leading(stage.model.regressors.part(rows), stage.model.regressors.width)
    return AddedTerms(residual, base, terms, precision, sampling, stage.model.factors)
