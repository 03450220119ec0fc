"""What must not change the effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtereg as mr

FORMULA = "y ~ d | x + x2 | z"
FITS = [
    {"degree": 2, "interact": True},
    {"method": "liv", "shape": "spline", "trim": "support"},
    {"method": "separate", "shape": "normal", "common": "g"},
    {"method": "contrast", "degree": 2, "common": "g"},
    {"method": "mle", "trim": 0.02},
    {"method": "semiparametric", "vcov": "none", "common": "g"},
]
pytestmark = pytest.mark.parametrize("options", FITS, ids=lambda o: o.get("method", "efficient"))


def numbers(fit, columns=("estimate", "std_error")):
    return pd.concat([fit.effects(), fit.curve([0.3, 0.8])])[list(columns)].to_numpy()


def test_order_of_rows_and_covariates(options, roy):
    shuffled = mr.mte("y ~ d | x2 + x | z", roy.sample(frac=1, random_state=0), **options)
    assert_allclose(numbers(shuffled), numbers(mr.mte(FORMULA, roy, **options)), rtol=1e-7)


def test_units_of_outcome_and_covariates(options, roy):
    formula = "y ~ d | x + I(x^2) + x2 | z"
    scaled = roy.assign(y=1e6 * roy.y + 5e7, x=2000 + 3 * roy.x, x2=1e-7 * roy.x2, z=-1e8 * roy.z)
    expected = numbers(mr.mte(formula, roy, **options))
    assert_allclose(numbers(mr.mte(formula, scaled, **options)) / 1e6, expected, rtol=1e-6)


def test_integer_weights_are_repeated_rows(options, roy):
    weighted = mr.mte(FORMULA, roy, weights=1000 * roy["w"], **options)
    repeated = mr.mte(FORMULA, roy.loc[roy.index.repeat(roy["w"])], **options)
    assert_allclose(numbers(weighted, ["estimate"]), numbers(repeated, ["estimate"]), rtol=1e-7)


def test_swapping_the_arms_mirrors_the_curve(options, roy):
    options = options | ({"knots": [0.5]} if options.get("shape") == "spline" else {})
    fit, mirror = (mr.mte(FORMULA, roy, treated=value, **options) for value in (1, 0))
    for column, sign in (("estimate", -1), ("std_error", 1)):
        ours = [*fit.effects()[column][["ATE", "ATT", "LATE"]], *fit.curve([0.3])[column]]
        other = [*mirror.effects()[column][["ATE", "ATU", "LATE"]], *mirror.curve([0.7])[column]]
        assert_allclose(ours, sign * np.array(other), rtol=1e-6)


def test_results_pickle_and_leave_the_data_alone(options, roy):
    data = roy.copy()
    fit = mr.mte(FORMULA, data, weights="w", **options)
    pd.testing.assert_frame_equal(data, roy)
    policy = fit.prte({"z": lambda z: z + 1})
    data.loc[:, ["x", "y", "z"]] = 0.0
    restored = pickle.loads(pickle.dumps(fit))
    assert str(restored) == str(fit)
    pd.testing.assert_frame_equal(restored.prte({"z": lambda z: z + 1}), policy)
