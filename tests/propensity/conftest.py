from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from mtereg.inference.sampling import Sampling
from mtereg.propensity.choose import fit_first_stage


@pytest.fixture
def draw():
    """A binary covariate, a normal instrument, and a probit with their interaction."""

    def make(n=1500, seed=0):
        rng = np.random.default_rng(seed)
        x, z = rng.integers(2, size=n).astype(float), rng.normal(size=n)
        p = special.ndtr(0.8 * z - 0.4 * x - 0.6 * x * z)
        d = (rng.random(n) < p).astype(float)
        return SimpleNamespace(n=n, x=x, z=z, p=p, d=d, values=np.column_stack([x, z]), rng=rng)

    return make


@pytest.fixture
def fit():
    """`fit_first_stage` on one matrix, whose columns are named v0, v1, ..."""

    def run(propensity, values, treatment, weights=None, clusters=None, names=None, **options):
        values = np.asarray(values, dtype=float).reshape(len(treatment), -1)
        names = names or [f"v{j}" for j in range(values.shape[1])]
        weights = None if weights is None else weights / np.mean(weights)
        sampling = Sampling(len(treatment), weights, clusters)
        return fit_first_stage(propensity, [values], names, treatment * 1.0, sampling, **options)

    return run
