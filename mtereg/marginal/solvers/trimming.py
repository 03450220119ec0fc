"""Keeping only some rows of a sample: by their scores, or a subgroup."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from mtereg.arrays import BoolArray
from mtereg.errors import DataError
from mtereg.marginal.solvers.sample import Sample

Trim: TypeAlias = tuple[float, float] | Literal["support"] | None

# Rows with the same values may get scores that differ by rounding.
_ROUNDING = 1e-12


def trimmed(sample: Sample, trim: Trim) -> Sample:
    """The sample with only the rows whose score lies within the limits kept."""
    if trim is None:
        return sample
    if trim == "support":
        support = sample.support
        trim = support.low, support.high
    scores = sample.stage.scores.clip(0, 1)
    kept = (scores >= trim[0] - _ROUNDING) & (scores <= trim[1] + _ROUNDING)
    result = replace(sample, kept=kept if sample.kept is None else kept & sample.kept)
    left = result.support
    if not np.isfinite([*left.untreated, *left.treated]).all():
        raise DataError(
            f"Trimming to scores from {trim[0]:.3g} to {trim[1]:.3g} leaves an arm without rows. "
            f"The scores run from {scores.min():.3g} to {scores.max():.3g}; trim less."
        )
    return result


def restricted(sample: Sample, subgroup: BoolArray | None) -> Sample:
    """The sample with only the kept rows of a subgroup kept."""
    if subgroup is None:
        return sample
    kept = subgroup if sample.kept is None else subgroup & sample.kept
    if not replace(sample, kept=kept).weight_vector().any():
        raise DataError("The subgroup has no rows among those that the fit used.")
    return replace(sample, kept=kept)
