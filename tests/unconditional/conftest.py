import numpy as np
import pytest

import mtereg as mr


@pytest.fixture(scope="session")
def small():
    """400 rows with a covariate, two instruments, positive earnings, weights and clusters."""
    data = mr.simulate.policy_shift(400, covariates=1, instruments=2, seed=3).data
    rng = np.random.default_rng(0)
    return data.assign(
        earnings=np.exp(data["y"] / 3), w=rng.integers(1, 4, 400), group=rng.integers(0, 80, 400)
    )


@pytest.fixture(scope="session")
def medium():
    return mr.simulate.policy_shift(2000, covariates=1, instruments=2, seed=1).data
