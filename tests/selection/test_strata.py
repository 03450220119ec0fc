"""Offers and binary treatments that are random within strata, or given covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import LinearRegression, LogisticRegression

import mtereg as mr
from benchmarks.scorecard.designs.lee import Stratified, take_up

BOUNDS = ["lower", "upper", "selection_rate"]


@pytest.fixture(scope="module")
def sites():
    data = Stratified(60, 20).data(0)
    return data.assign(w=np.random.default_rng(0).uniform(0.5, 2, len(data)))


def confounded(n=3000, seed=0):
    rng = np.random.default_rng(seed)
    x, e = rng.standard_normal((2, n))
    z = 1 * (rng.random(n) < special.expit(0.8 * x))
    d, intercept = take_up(rng, z)
    y = np.where(e <= 0.5 + 0.4 * d, intercept + (0.5 + x) * d + x + e, np.nan)
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x})


@pytest.mark.parametrize("formula", ["y ~ d | 1 | z", "y ~ z"])
def test_strata_give_the_bounds_of_inverse_chance_weights(sites, formula):
    chance = sites.groupby(["site", "z"]).w.transform("sum") / sites.groupby("site").w.transform(
        "sum"
    )
    expected = mr.lee_bounds(formula, sites, weights=sites.w / chance).curve()
    fit = mr.lee_bounds(formula, sites, weights="w", absorb="site")
    assert_allclose(fit.curve()[BOUNDS], expected[BOUNDS])
    assert fit.warnings == ()
    assert "reweighted by strata" in str(fit)


def test_two_arms_may_have_any_two_values(sites):
    fit = mr.lee_bounds("y ~ z", sites, absorb="site")
    other = mr.lee_bounds("y ~ I(10 + 5 * z)", sites, absorb="site")
    assert_allclose(other.curve(), fit.curve())


def test_dummies_for_the_strata_are_absorbed(sites):
    data = sites.assign(size=sites.site % 7)  # which the strata determine
    absorbed = mr.lee_bounds("y ~ d | x + size | z", data, absorb="site")
    dummies = mr.lee_bounds("y ~ d | x + factor(site) | z", data)
    assert_allclose(dummies.curve(), absorbed.curve())


@pytest.mark.parametrize("school", [1, 3])
def test_matched_pairs_give_the_paired_t_test(school):
    data = Stratified(300, 2, (0.5, 0.5), "y ~ d", school=school).data(0).fillna(0.0)
    options = {"cluster": "unit", "vcov": "analytic"} if school > 1 else {}
    with pytest.warns(mr.DataWarning, match="observed in every row"):
        row = mr.lee_bounds("y ~ d", data, absorb="site", **options).effects().iloc[0]
    gaps = data.groupby(["site", "d"]).y.mean().unstack().diff(axis=1)[1]
    assert_allclose(row[["lower", "upper"]], gaps.mean())
    assert row.lower_se == pytest.approx(stats.sem(gaps), rel=0.002)


def test_errors_are_right_with_one_treated_row_in_four():
    site, y = np.arange(40_000) // 4, np.random.default_rng(0).standard_normal(40_000)
    data = {"y": y + site % 5, "d": np.arange(40_000) % 4 == 0, "site": site}
    with pytest.warns(mr.DataWarning, match="observed in every row"):
        row = mr.lee_bounds("y ~ d", data, absorb="site").effects().iloc[0]
    assert row.lower_se == pytest.approx(np.sqrt(1 / 10_000 + 1 / 30_000), rel=0.02)


def test_the_jackknife_drops_a_stratum_with_its_last_offered_cluster():
    data = Stratified(4, 4, school=60).data(0)
    fit = mr.lee_bounds("y ~ d | 1 | z", data, absorb="site", cluster="unit")
    parts = (data[data.unit != unit] for unit in range(16))
    fits = [mr.lee_bounds("y ~ d | 1 | z", part, absorb="site", vcov="none") for part in parts]
    moves = np.array([one.params - fit.params for one in fits])
    assert_allclose(fit.bse, np.sqrt(15 / 16 * (moves**2).sum(axis=0)), rtol=1e-4)


def test_covariates_give_the_ratio_of_weighted_regression_adjustments():
    data = confounded().fillna(0.3)
    x = data[["x"]].to_numpy()
    chances = LogisticRegression(C=1e12, tol=1e-10).fit(x, data.z).predict_proba(x)
    means = [
        LinearRegression()
        .fit(x[own], data.loc[own, ["y", "d"]], sample_weight=1 / chances[own, z])
        .predict(x)
        .mean(axis=0)
        for z, own in enumerate([data.z == 0, data.z == 1])
    ]
    with pytest.warns(mr.DataWarning, match="observed in every row"):
        row = mr.lee_bounds("y ~ d | x | z", data).effects().iloc[0]
    assert_allclose(row[["lower", "upper"]], np.divide(*np.subtract(*means[::-1])), rtol=1e-5)


def test_errors_with_covariates_agree_with_the_bootstrap():
    model = mr.LeeBounds("y ~ d | x | z", confounded(2000))
    analytic = model.fit()
    assert analytic.warnings == ()
    assert_allclose(model.fit(vcov="bootstrap", reps=100).bse, analytic.bse, rtol=0.15)


def test_a_wrong_form_is_flagged_with_a_term_that_cures_it():
    data = confounded().assign(x=lambda frame: np.exp(frame.x))
    with pytest.warns(mr.IdentificationWarning, match=r"Add bs\(x, df=5\) to the covariates"):
        mr.lee_bounds("y ~ d | x | z", data)
    assert mr.lee_bounds("y ~ d | bs(x, df=5) | z", data).warnings == ()


def test_people_without_counterparts_are_flagged(sites):
    closed = sites.assign(z=sites.z * (sites.site >= 12))
    with pytest.warns(mr.IdentificationWarning, match="20% of people are in strata where"):
        fit = mr.lee_bounds("y ~ d | x | z", closed, absorb="site")
    rest = mr.lee_bounds("y ~ d | x | z", sites[sites.site >= 12], absorb="site")
    assert_allclose(fit.curve(), rest.curve())
    assert "the 80.0% of people in strata where the instrument" in str(fit)
    alone = sites.assign(site=sites.site.where(sites.site >= 12, -1 - sites.index.to_numpy()))
    with pytest.warns(mr.IdentificationWarning, match="20% of people are in strata where"):
        assert len(mr.lee_bounds("y ~ z", alone, absorb="site").warnings) == 1
    with pytest.warns(mr.IdentificationWarning, match="Overlap is poor"):
        mr.lee_bounds("y ~ d | v | z", sites.assign(v=sites.z + sites.x / 3))


@pytest.mark.parametrize(("formula", "column"), [("y ~ d | 1 | z", "site"), ("y ~ z | x", "x")])
def test_selection_that_moves_both_ways_is_flagged(formula, column):
    data = Stratified(6, 1200).data(0)
    against = data.site >= 4 if column == "site" else data.x > 0.5
    data["y"] = data.y.mask((data.d == against) & (data.index % 2 > 0))
    with pytest.warns(mr.IdentificationWarning, match=f"data reject .* where .*{column} .*subset="):
        mr.lee_bounds(formula, data, absorb="site")


def test_a_subset_of_strata_is_not_taken_for_selection(sites):
    fit = mr.lee_bounds("y ~ z", sites, absorb="site", subset="site %% 2 == 0 | site < 10")
    assert fit.warnings == ()


def test_other_designs_are_refused(sites):
    data = sites.assign(half=sites.site % 2, arm=sites.index % 3, copy=sites.z, odd=sites.index % 2)
    for formula, options, error, message in [
        ("y ~ z", {"absorb": "site + odd"}, mr.OptionError, 'absorb="site:odd"'),
        ("y ~ arm", {"absorb": "site"}, mr.OptionError, r"Put factor\(site\)"),
        ("y ~ z | x", {"absorb": "site", "nuisance": "lasso"}, mr.OptionError, "with absorb="),
        ("y ~ half", {"absorb": "site"}, mr.IdentificationError, "not vary within any stratum"),
        ("y ~ z | copy", {"absorb": "site"}, mr.IdentificationError, "determine the treatment"),
    ]:
        with pytest.raises(error, match=message):
            mr.lee_bounds(formula, data, **options)
