"""The bounds with covariates, and the allowance that their intervals make for the search."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mtereg as mr
from benchmarks.scorecard.designs import dte_populations as populations
from mtereg.distribution.targets.bounds import MakarovSearch

F = "y ~ d | x | z"


def test_bounds_with_covariates_owe_nothing_to_the_model():
    """A dummy in each arm's regression is a cell, and a useless proxy must not matter."""
    rng = np.random.default_rng(0)
    data = populations.stratified(1200, rng).assign(w=rng.uniform(1, 3, 1200))
    options = {"covariates": "g", "weights": "w", "cluster": data.index // 3}
    cells = mr.dte(F, data, types=2, starts=1, **options)
    sieve = mr.dte(F, data.assign(x=rng.normal(size=1200)), types="continuous", **options)
    for assume in (None, "increasing"):
        first, second = (fit.bounds([-0.5, 1], assume=assume) for fit in (cells, sieve))
        assert_allclose(first, second, atol=1e-7)


def test_the_limit_without_an_effect_is_that_of_smirnovs_test():
    """With equal arms every outcome may be the maximiser, so the noise is a Brownian bridge."""
    data = populations.stratified(2000, np.random.default_rng(0))
    twins = pd.concat([data.assign(d=0), data.assign(d=1, y=data["y"] + 0.002)])
    fit = mr.dte(F, twins, types=2, starts=1)
    usual = special.ndtri(0.95) * fit.bounds(0)["upper_se"].iloc[0]
    law = fit._estimator.law().without_types()
    search = MakarovSearch.of(np.zeros(1), law)
    covariance = fit._estimator.fit.sampling.covariance(search.statistic(law).influence)
    reach = usual + search.margins(law, covariance, 0.9, 0)[1]
    smirnov = np.sqrt(-np.log(0.05) / 2 * (2 / 2000))
    assert 0.85 < reach / smirnov < 1.05  # the knots miss a little of the bridge


def test_a_clear_maximiser_needs_no_allowance(data):
    found = mr.dte("I(y > 1) ~ d | x | z", data, types=2, starts=1).bounds(0).iloc[0]
    assert found["conf_high"] == pytest.approx(found["upper"] + 1.959964 * found["upper_se"])


def test_noise_alone_shows_no_winners_or_losers():
    """In this sample, 1.96 errors either side would rule out that no one's outcome changes."""
    data = populations.unaffected(1000, np.random.default_rng(0))
    found = mr.dte(F, data, types=2, starts=1).bounds(0).iloc[0]
    assert found["upper"] + 1.96 * found["upper_se"] < 1
    assert (found["conf_low"], found["conf_high"]) == (0, 1)


@pytest.mark.parametrize("floor", [-np.inf, 0.3])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_added_assumption_never_widens_the_bounds(floor, sign):
    data = populations.unaffected(1500, np.random.default_rng(0))
    data["y"] = sign * data["y"].clip(floor)
    fit, points = mr.dte(F, data, types=2, starts=1), [0.5, -0.01, 0, 0, 2]
    wide, tight = fit.bounds(points), fit.bounds(points, assume="increasing")
    assert (tight - wide)[["lower", "conf_low"]].min(axis=None) >= 0
    assert (tight - wide)[["upper", "conf_high"]].max(axis=None) <= 0
    if np.isinf(floor):
        assert tight["lower"].iloc[0] > wide["lower"].iloc[0] + 0.05
    else:
        # Those at the floor with the treatment cannot have gained; nor those at a ceiling without.
        held = (data["y"] == sign * floor)[data["d"] == (sign > 0)].mean()
        assert tight["lower"].iloc[2] >= held - 1e-12 > 0.25
        same = (tight == wide).iloc[2]
        assert same["lower"] == same["lower_se"] == (sign > 0)
