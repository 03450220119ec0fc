"""Each type's distributions over the bins, as a table."""

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.distribution.settings import Variable, bin_labels
from mtereg.distribution.solvers.cells import Cuts, Experiment
from mtereg.distribution.solvers.factorisation import Factors

PROFILES = ("y0", "y1", "x", "z0", "z1")


def profile_frame(
    factors: Factors,
    bin_shares: FloatArray,
    experiment: Experiment,
    cuts: Cuts,
    variables: tuple[Variable, ...],
) -> pd.DataFrame:
    """Rows are (variable, bin) for the variables in PROFILES; columns are the types."""
    joint = factors.mixing.transpose(0, 2, 1) * bin_shares[..., None]
    totals = joint.sum(axis=1, keepdims=True)
    parts = zip(
        (*factors.outcome, factors.proxy, *(joint / np.where(totals == 0, np.nan, totals))),
        (variables[j] for j in (0, 0, 1, 2, 2)),
        (*cuts.outcome, cuts.outcome_proxy, *cuts.treatment_proxy),
        (*experiment.outcome, experiment.outcome_proxy, *experiment.treatment_proxy),
        strict=True,
    )
    rows, labels = [], []
    for name, (law, variable, points, tally) in zip(PROFILES, parts, strict=True):
        rows.append(law[: len(points) + 1])
        labels += [(name, label) for label in bin_labels(variable, points, tally.values)]
    index = pd.MultiIndex.from_tuples(labels, names=["variable", "bin"])
    return pd.DataFrame(np.vstack(rows), index, type_index(bin_shares.shape[1]))


def type_index(types: int) -> pd.Index:
    return pd.Index(range(1, types + 1), name="type")
