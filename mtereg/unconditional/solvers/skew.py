"""Terms for a skewed instrument that acts on a concave scale, as distance does in logs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.diagnostics.first_stage import added_to_index
from mtereg.diagnostics.subsample import scattered_rows, subsample_stride
from mtereg.diagnostics.thresholds import MISFIT_LEVEL
from mtereg.inference.sampling import Sampling
from mtereg.numerics.linalg import inverse
from mtereg.numerics.quantiles import weighted_quantile
from mtereg.numerics.regressors import Regressors
from mtereg.propensity.index import IndexStage

POWERS = 3
_SKEWED = 0.5  # our convention; below it, powers of the index follow a wrong first stage
_REACH = 3.0  # scales past the dense end, where only a resample's separated rows can lie


@dataclass(frozen=True, eq=False)
class DenseEnd:
    """U = exp(-(R - end) / scale), where R is the instruments' part of the first stage's index.

    U is 1 where R ends on its short side, 1/e at its median and near 0 in its long tail. Powers of
    R would fit that tail and say little about the bulk; powers of U do the opposite. Each is also
    a multiple of its own derivative.

    Attributes:
        offsets: The coefficients on the covariates of the index less R - end.
        scale: The median of R less its end; negative if the long tail is on the left.
    """

    offsets: FloatArray
    scale: float

    def __call__(self, index: FloatArray, covariates: FloatArray) -> FloatArray:
        return np.exp(np.minimum((covariates @ self.offsets - index) / self.scale, _REACH))


def needed_dense_end(
    stage: IndexStage, excluded: Sequence[str], covariates: Regressors, sampling: Sampling
) -> DenseEnd | None:
    """U, if the part of the index from the `excluded` terms is skewed and U predicts the treatment.

    Its powers can double the errors, so a first stage that fits goes without them.
    """
    regressors = stage.model.regressors
    held = np.isin(["", *stage.model.names], excluded)[regressors.kept]
    to_user = regressors.transform[regressors.kept]
    part = regressors.dot(np.linalg.solve(to_user, held * (to_user @ stage.coefficients)))
    centred = part - sampling.mean(part)
    squares = centred**2
    third = float(sampling.mean(squares * centred))
    if abs(third) <= _SKEWED * sampling.mean(squares) ** 1.5:
        return None
    weights, end = sampling.weight_vector(), part.min() if third > 0 else part.max()
    # Rows that tie at the end, as at a distance of zero, say nothing of the scale.
    beyond = np.abs(part - end) > 1e-8 * np.ptp(part)
    scale = float(weighted_quantile(part[beyond], np.array([0.5]), weights[beyond])[0] - end)
    rest = covariates.cross(weights * (stage.index - part + end))
    found = DenseEnd(inverse(covariates.gram(sampling.weights)) @ rest, scale)
    rows = scattered_rows(sampling.nobs, subsample_stride(sampling.nobs, regressors.width))
    values = np.exp((end - part[rows]) / scale)
    terms = {f"U^{k}": values**k for k in range(1, POWERS + 1)}
    tested = sampling if isinstance(rows, slice) else sampling.among(rows)
    test = added_to_index(stage, rows, terms, tested).test(list(terms))
    return found if test.p_value < MISFIT_LEVEL else None
