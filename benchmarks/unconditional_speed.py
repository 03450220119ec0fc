"""Speed targets of `uqe`."""

from functools import partial

import numpy as np

import mtereg as mr
from benchmarks.measure import seconds

FORMULA = f"y ~ d | {' + '.join(f'x{j}' for j in range(1, 11))} | z"
QUANTILES = np.arange(2, 19) / 20


def cases():
    """The limits are three times what `mte` takes, and 15 times the analytic fit."""
    data = mr.simulate.policy_shift(1_000_000, covariates=10).data
    limit = 3 * seconds(partial(mr.mte, FORMULA, data))
    run = partial(mr.uqe, FORMULA, data, quantiles=QUANTILES)
    yield "uqe, 17 quantiles with errors, 1,000,000 rows by 10 covariates", run, limit
    data = data.head(200_000).assign(group=np.arange(200_000) % 50)
    run = partial(mr.uqe, FORMULA, data, cluster="group")
    limit = 15 * seconds(partial(run, vcov="analytic"))
    yield "uqe, cluster jackknife, 200,000 rows in 50 clusters", run, limit


def scaling(n):
    """A default fit on n ready rows."""
    return partial(mr.uqe, FORMULA, mr.simulate.policy_shift(n, covariates=10).data)
