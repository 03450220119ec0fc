import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr


@pytest.fixture(scope="module")
def offers():
    """A binary outcome, a binary instrument `z` and a binary covariate `x`, in 40 clusters."""
    rng = np.random.default_rng(0)
    (x, z), u = rng.integers(2, size=(2, 4000)), rng.random(4000)
    d = u < 0.2 + 0.4 * z + 0.15 * x
    y = rng.random(4000) < np.where(d, 0.8 - 0.5 * u, 0.4 - 0.1 * u) + 0.1 * x
    return pd.DataFrame({"y": y, "d": d, "x": x, "z": z, "g": np.arange(4000) % 40}) * 1


@pytest.fixture(scope="module")
def lines():
    """Linear curves, a continuous instrument and covariate, weights and two ways of clusters."""
    rng, n = np.random.default_rng(1), 6000
    (x, z, e), u, g = rng.standard_normal((3, n)), rng.random(n), np.arange(n) % 60
    d = u < ndtr(0.3 * x + 0.7 * z)
    y = 0.5 * x + np.where(d, 3 - 5 * u + x, u) + 0.3 * e + 0.1 * rng.standard_normal(60)[g]
    extras = {"w": rng.uniform(0.5, 1.5, n), "g": g, "h": np.arange(n) // 75}
    return pd.DataFrame({"y": y, "d": d, "x": x, "z": z, **extras})
