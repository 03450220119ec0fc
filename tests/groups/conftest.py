import pytest

import mtereg as mr


@pytest.fixture(scope="session")
def sample():
    """Instruments twice as strong as the paper's, so that 3,000 rows pin the mixture down."""
    return mr.simulate.latent_groups(3000, strength=2, seed=1)


@pytest.fixture
def data(sample):
    return sample.data.copy()


@pytest.fixture(scope="session")
def fit(sample):
    return mr.group_mte("y ~ d | x | z1 | z2", sample.data)
