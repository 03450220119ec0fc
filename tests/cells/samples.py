"""A register with few values, and the comparison of a fit on cells with one on the rows."""

import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd

import mtereg as mr
from mtereg.design import cells

FORMULA = "y ~ d | age + sex + region | z"


def register(n=8000, seed=0):
    """A binary instrument z, one with four values `dose`, and an offer that `taken` needs."""
    rng = np.random.default_rng(seed)
    age, sex, region, z, dose, school, weight = rng.integers([4, 2, 3, 2, 4, 6, 2], size=(n, 7)).T
    v, e = rng.standard_normal((2, n))
    index = -0.9 + 0.2 * age + 0.2 * sex - 0.1 * region + 0.7 * z + 0.3 * dose
    d = index > v
    untreated, gain = 0.3 * age + 0.2 * region + 0.4 * v + e, 1 + 0.3 * sex - 0.8 * v
    return pd.DataFrame(
        {
            "y": untreated + d * gain,
            "d": d * 1,
            "z": z,
            "dose": dose / 2,
            "age": 20 + 10 * age,
            "sex": sex == 1,
            "region": np.array(["north", "east", "west"])[region],
            "school": school,
            "w": 1.0 + 2 * weight,
            "taken": d * z,
            "y_taken": untreated + d * z * gain,
            "income": rng.lognormal(size=n),
        }
    )


def with_warnings(call, *arguments, **options):
    """What a call returns, and the texts of the warnings that it shows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = call(*arguments, **options)
    return found, [
        str(warning.message) for warning in caught if issubclass(warning.category, mr.MteregWarning)
    ]


def on_rows(*arguments, **options):
    """`mte` as it runs where rows do not repeat."""
    with patch.object(cells, "FEWEST_ROWS", np.inf):
        return mr.mte(*arguments, **options)


def has_cells(fit):
    return fit._fit.design.sampling.counts is not None


def assert_close(found, expected, tolerance=1e-6):
    found, expected = pd.DataFrame(found), pd.DataFrame(expected)
    pd.testing.assert_frame_equal(found, expected, rtol=tolerance, atol=tolerance / 10)


def assert_same_fit(found, expected, tolerance=1e-6, words=""):
    """The same numbers, warnings and summary, but for some `words` in the first one's."""
    assert found.nobs == expected.nobs
    assert_close(found.effects(), expected.effects(), tolerance)
    assert_close(found.tidy(), expected.tidy(), 10 * tolerance)
    assert_close(found.diagnostics, expected.diagnostics, tolerance)
    assert found.warnings == expected.warnings
    assert " ".join(str(found).split()).replace(words, "") == " ".join(str(expected).split())
