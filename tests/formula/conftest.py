import numpy as np
import pandas as pd
import pytest

from mtereg.design import build_design
from mtereg.formula import Layout

MTE = Layout("mte", "y ~ d | x | z")


@pytest.fixture(scope="session")
def make_frame():
    """A clean frame from a Roy model; its numbers are exact in single precision."""

    def make(n=400, seed=0):
        rng = np.random.default_rng(seed)
        x, z, resistance, noise = np.round(rng.normal(size=(4, n)) * 64) / 64
        age = rng.integers(20, 101, n)
        g = rng.choice(["east", "north", "west"], n)
        d = (0.3 * x + z + 0.3 * (g == "west") > resistance).astype(int)
        return pd.DataFrame(
            {
                "y": x + age / 64 + d * (1 - resistance / 2) + noise,
                "d": d,
                "x": x,
                "z": z,
                "age": age,
                "g": g,
                "k": rng.integers(1, 5, n),
                "w": rng.integers(32, 128, n) / 64,
                "town": rng.integers(0, 40, n),
            }
        )

    return make


@pytest.fixture
def df(make_frame):
    return make_frame()


@pytest.fixture(scope="session")
def build():
    def build(formula, data, layout=MTE, **options):
        return build_design(formula, data, layout, **options)

    return build


@pytest.fixture(scope="session")
def covariates(build):
    """The block for some terms."""

    def covariates(terms, data, **options):
        return build(f"y ~ d | {terms} | z", data, **options).covariates

    return covariates


@pytest.fixture(scope="session")
def same_span():
    """Whether two matrices, each with an intercept added, span the same columns."""

    def same(first, second):
        ones = np.ones((len(first), 1))
        sets = ([first], [second], [first, second])
        return len({np.linalg.matrix_rank(np.hstack([ones, *s]), tol=1e-7) for s in sets}) == 1

    return same
