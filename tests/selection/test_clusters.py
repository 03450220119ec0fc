"""The jackknife, two-way clusters and strata in each solver."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtereg as mr

FORMULAS = {"trimming": "y ~ d", "cells": "y ~ d | g", "compliers": "y ~ d | 1 | z"}


@pytest.fixture(scope="module")
def villages():
    """Effects that differ by site and by year, in twelve sites of unequal size."""
    rng, n = np.random.default_rng(0), 3000
    site, year = (12 * rng.random(n) ** 1.5).astype(int), rng.integers(15, size=n)
    (z, g), (x, e) = rng.integers(2, size=(2, n)), rng.normal(size=(2, n))
    d = z * (rng.random(n) < 0.9)
    gain = 0.5 * rng.normal(size=12)[site] + 0.5 * rng.normal(size=15)[year]
    y = np.where(e < 0.3 + 0.6 * d, g + 0.5 * x + gain * d + e, np.nan)
    columns = {"y": y, "d": d, "z": z, "g": g, "x": x, "site": site, "year": year}
    return pd.DataFrame(columns).assign(w=rng.uniform(1, 2, n))


@pytest.mark.parametrize("formula", [*FORMULAS.values(), "y ~ d | g + x"])
def test_the_jackknife_matches_fits_without_each_cluster(villages, formula):
    fit = mr.lee_bounds(formula, villages, cluster="site", weights="w")
    rests = (villages[villages.site != site] for site in range(12))
    moves = np.array([mr.lee_bounds(formula, rest, weights="w").params for rest in rests])
    expected = np.sqrt(11 / 12 * ((moves - fit.params.to_numpy()) ** 2).sum(axis=0))
    assert_allclose(fit.bse, expected, rtol=0.15 if "x" in formula else 1e-4)
    row, worst = fit.effects().iloc[0], fit.worst_case(-20, 20, interval="set").iloc[0]
    assert row.lower - row.conf_low > 1.79 * row.lower_se
    assert worst.lower - worst.conf_low > 2.2 * worst.lower_se


@pytest.mark.parametrize("formula", [*FORMULAS.values(), "y ~ d | g + x"])
def test_two_ways_and_strata_agree_between_the_jackknife_and_the_formula(villages, formula):
    unstratified = mr.lee_bounds(formula, villages, cluster="year:site", vcov="analytic").bse
    for design in ({"cluster": "site + year"}, {"cluster": "year:site", "strata": "site"}):
        model = mr.LeeBounds(formula, villages, **design)
        analytic, jackknife = (model.fit(vcov=vcov).bse for vcov in ("analytic", "jackknife"))
        assert_allclose(jackknife[:2], analytic[:2], rtol=0.25)
        assert ((analytic[:2] < unstratified[:2]) == ("strata" in design)).all()


@pytest.mark.parametrize("terms", ["factor(site)", "x + factor(site)"])
def test_a_dummy_for_each_cluster_removes_its_confounding(terms):
    rng, n = np.random.default_rng(1), 8000
    site, (x, e) = rng.integers(20, size=n), rng.normal(size=(2, n))
    d = rng.random(n) < 0.3 + 0.4 * (site % 2)
    y = np.where(e < 0.5 + 0.6 * d, 3 * (site % 2) + x + 0.5 * d + e, np.nan)
    fit = mr.lee_bounds(f"y ~ d | {terms}", {"y": y, "d": d, "x": x, "site": site}, cluster="site")
    row = fit.effects().iloc[0]
    assert row.conf_low < 0.5 < row.conf_high < 1.5  # confounding would add 1.2
    assert fit.warnings == ()


def test_learners_that_take_no_weights_get_the_jackknife(villages):
    from sklearn.neighbors import KNeighborsRegressor

    fit = mr.lee_bounds("y ~ d | x", villages, cluster="site", nuisance=KNeighborsRegressor(50))
    assert "jackknife" in str(fit)
    assert fit.warnings == ()
