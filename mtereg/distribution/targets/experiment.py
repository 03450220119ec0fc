"""The average effect that random assignment gives without any types."""

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.distribution.solvers.linearised import Linearised
from mtereg.distribution.solvers.pairs import JointLaw
from mtereg.distribution.targets.estimands import mean_and_variance


def difference_in_means(covariates: FloatArray | None, law: JointLaw) -> Linearised:
    """The arms' difference within covariate cells, or after a regression in each arm.

    The regressions' predictions are compared over the whole sample.
    """
    if covariates is None:
        return mean_and_variance(law.without_types()).linear(np.eye(1, 2))
    columns = np.column_stack([np.ones(len(covariates)), covariates])
    means, shares = law.sampling.mean(columns), law.sampling.weight_vector() / len(columns)
    gains, errors = np.zeros(len(columns)), np.zeros(len(columns))
    for arm, rows in enumerate((slice(law.controls), slice(law.controls, None))):
        outcome = (law.support(arm) - law.centres[arm])[law.outcome[arm].codes]
        weighted = columns[rows].T * shares[rows]
        inverse = np.linalg.pinv(weighted @ columns[rows], 1e-12, hermitian=True)
        fitted, sign = columns @ (inverse @ (weighted @ outcome)), 2 * arm - 1
        gains += sign * fitted
        errors[rows] = sign * (outcome - fitted[rows]) * (columns[rows] @ (inverse @ means))
    gain = shares @ gains
    value = np.array([gain + law.centres[1] - law.centres[0]])
    return Linearised(value, lambda rows: (errors[rows] + gains[rows] - gain)[:, None])
