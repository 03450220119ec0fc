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
    assert "coefficients" not in str(fit)


def schools(size, seed=0):
    """Forty schools of 40, half of them treated in each block of `size`; the effect is 0.5."""
    rng, school = np.random.default_rng(seed), np.repeat(np.arange(40), 40)
    d, block = school % 2, school // size
    e = 0.3 * rng.normal(size=40)[school] + 0.95 * rng.normal(size=len(school))
    y = np.where(e < 0.6 + 0.6 * d, rng.normal(size=40)[block] + 0.5 * d + e, np.nan)
    traits = pd.DataFrame(rng.normal(size=(40, 10))[school]).add_prefix("v")
    return traits.assign(y=y, d=d, school=school, block=block)


@pytest.mark.parametrize(("size", "folds", "gap"), [(2, 5, 0.2), (2, 2, 0.5), (4, 5, 0.2)])
def test_clusters_assigned_within_blocks_give_nearly_the_bounds_of_cells(size, folds, gap):
    model = mr.LeeBounds("y ~ d | factor(block)", schools(size), cluster="school")
    fit = model.fit(folds=folds)
    cells = mr.lee_bounds("y ~ d | factor(block)", schools(size), nuisance="cells").params
    assert fit.warnings == ()
    assert_allclose(fit.params, cells, atol=gap)
    assert fit.bse.between(0.01, gap).all()


def test_irrelevant_traits_of_assigned_clusters_cost_little_precision():
    data, terms = schools(40), " + ".join(f"v{j}" for j in range(10))
    fit = mr.lee_bounds(f"y ~ d | {terms}", data, cluster="school")
    assert (fit.bse < 1.6 * mr.lee_bounds("y ~ d", data, cluster="school").bse).all()


def test_the_folds_of_blocked_clusters_ignore_row_order_and_names():
    data = schools(4)
    other = data.sample(frac=1, random_state=0).eval("school = -school").eval("block = -block")
    fits = [mr.lee_bounds("y ~ d | factor(block)", one, cluster="school") for one in (data, other)]
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-6)


@pytest.mark.parametrize("cluster", ["school", None])
def test_covariates_that_determine_the_treatment_are_named_as_the_fault(cluster):
    with pytest.warns(mr.MteregWarning) as caught:
        mr.lee_bounds("y ~ d | factor(school)", schools(2), cluster=cluster)
    first = caught.pop(mr.IdentificationWarning)
    assert "The covariates determine d" in str(first.message)


def test_learners_that_take_no_weights_get_the_jackknife(villages):
    from sklearn.neighbors import KNeighborsRegressor

    fit = mr.lee_bounds("y ~ d | x", villages, cluster="site", nuisance=KNeighborsRegressor(50))
    assert "jackknife" in str(fit)
    assert fit.warnings == ()
