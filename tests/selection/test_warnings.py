"""Data on which the numbers would mislead must draw a warning, and ordinary data none."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtereg as mr

FORMULA = "y ~ d | x1 + x2"


@pytest.fixture(scope="module")
def arms():
    return mr.simulate.selected_doses(2000, covariates=True, levels=2).data


def test_ordinary_data_draw_no_warning(plain, adjusted):
    assert mr.lee_bounds("y ~ d", plain, weights="w", cluster="site").warnings == ()
    assert mr.lee_bounds("y ~ d", plain, grid=[0, 1]).warnings == ()
    assert mr.lee_bounds("y ~ d", plain.assign(d=(40 * plain.d).round())).warnings == ()
    assert mr.lee_bounds(FORMULA, adjusted, grid=3).warnings == ()


@pytest.mark.parametrize("as_array", [False, True])
def test_one_undefined_flag_does_not_hide_selected_rows_without_an_outcome(plain, as_array):
    flag, unseen = plain.y.notna().to_numpy(dtype=float), np.flatnonzero(plain.y.isna())
    flag[unseen[:50]], flag[unseen[50]] = 1, np.nan
    with pytest.warns(mr.DataWarning, match="50 rows marked as selected have no y"):
        fit = mr.lee_bounds("y ~ d", plain.assign(s=flag), selected=flag if as_array else "s")
    assert_allclose(fit.curve(), mr.lee_bounds("y ~ d", plain).curve())
    flag[unseen[0]] = 2
    with pytest.raises(mr.DataError, match="must be 0 or 1"):
        mr.lee_bounds("y ~ d", plain.assign(s=flag), selected="s")


def test_a_condition_may_be_incalculable_where_the_outcome_is_missing(plain):
    data = plain.assign(hours=np.where(plain.y.notna(), 40.0, -1.0))
    fit = mr.lee_bounds("y ~ d", data, selected="sqrt(hours) > 1")
    assert_allclose(fit.curve(), mr.lee_bounds("y ~ d", plain).curve())


def test_the_log_of_a_zero_wage_is_not_cured_by_dropping_rows(plain):
    with pytest.raises(mr.DataError, match=r'keep them .* selected="wage > 0"'):
        mr.lee_bounds("log(wage) ~ d", plain.assign(wage=np.exp(plain.y).fillna(0)))


def test_unselected_rows_lost_to_a_missing_covariate(arms):
    lossy = arms.assign(x2=arms.x2.where(arms.y.notna() | (arms.index % 2 == 0)))
    with pytest.warns(mr.DataWarning, match="dropped for missing values, mostly of x2"):
        mr.lee_bounds(FORMULA, lossy)
    assert mr.lee_bounds("y ~ d", arms, weights=arms.index % 2).warnings == ()


def test_a_dose_seen_in_few_clusters(arms):
    site = np.where(arms.d == 1, arms.index % 3, 3 + arms.index % 60)
    for vcov, least in (("analytic", 20), ("jackknife", 5)):
        with pytest.warns(mr.InferenceWarning, match=f"{least} effective clusters inform dose 1,"):
            mr.lee_bounds("y ~ d", arms, cluster=site, vcov=vcov)


def test_a_dose_dominated_by_a_few_weights(arms):
    heavy = arms.index.isin(arms.index[(arms.d == 0) & arms.y.notna()][:3])
    with pytest.warns(mr.InferenceWarning, match="20 effective outcomes inform dose 0,"):
        mr.lee_bounds("y ~ d", arms, weights=1 + 500 * heavy)


def test_an_outlying_dose_leaves_the_bandwidth_near_its_size(plain):
    data = plain.assign(d=plain.d.where(plain.index != 3, 999))
    with pytest.warns(mr.InferenceWarning, match=r"too wide for the grid.* to 999"):
        mr.lee_bounds("y ~ d", data, bandwidth=6)
    fit = mr.lee_bounds("y ~ d", data)
    assert fit.warnings == ()
    assert fit.bandwidth == pytest.approx(mr.lee_bounds("y ~ d", plain).bandwidth, rel=0.35)


def test_a_control_group_inside_a_window(plain):
    data = plain.assign(d=plain.d.where(plain.index % 3 > 0, 0))
    with pytest.warns(mr.InferenceWarning, match="33% of rows have the dose 0"):
        mr.lee_bounds("y ~ d", data)
    assert mr.lee_bounds("y ~ d", data, grid=[0.2, 0.8]).warnings == ()


@pytest.mark.parametrize("sufficient", ["common", 1])
def test_a_common_dose_that_the_covariates_contradict(arms, sufficient):
    with pytest.warns(mr.IdentificationWarning, match="reject that dose 1 is sufficient"):
        mr.lee_bounds(FORMULA, arms, sufficient=sufficient)


def test_a_common_dose_that_is_true():
    data = mr.simulate.selected_doses(2000, levels=2).data
    data["x"] = np.random.default_rng(1).standard_normal(len(data))
    assert mr.lee_bounds("y ~ d | x", data, sufficient="common").warnings == ()


def _skewed(spread, n=4000):
    rng = np.random.default_rng(0)
    d, e = rng.lognormal(0, spread, n), rng.normal(size=n)
    return {
        "y": np.where(e <= 1.5, 0.5 * np.log(d) + 0.5 * e, np.nan),
        "d": d,
        "x": rng.normal(size=n),
    }


def test_the_bandwidth_of_a_skewed_dose_follows_its_quartiles():
    data = _skewed(1.25)
    fit = mr.lee_bounds("y ~ d", data)
    spread = np.ptp(np.quantile(data["d"], [0.25, 0.75])) / 1.349
    assert fit.bandwidth == pytest.approx(1.05 * spread * 4000**-0.2, rel=0.01)
    first = fit.curve().iloc[0]
    assert first.conf_low < 0.5 * np.log(first.name) - 0.0694 < first.conf_high
    far = mr.lee_bounds("y ~ d", data, grid=[1, 18])
    assert far.bandwidth > fit.bandwidth
    assert far.overlap().selected.min() >= 5


def test_a_large_control_group_does_not_shrink_the_bandwidth(plain):
    data = plain.assign(d=plain.d.where(plain.index % 100 > 72, 0))
    fit = mr.lee_bounds("y ~ d", data, grid=[0.3, 0.7])
    assert fit.bandwidth == pytest.approx(1.05 * data.d.std() * 1500**-0.2)


@pytest.mark.parametrize("formula", ["y ~ d", "y ~ d | x"])
def test_smoothing_bias_that_remains(formula):
    with pytest.warns(mr.InferenceWarning, match="Smoothing biases the mean outcome"):
        mr.lee_bounds(formula, _skewed(2.0), grid=3)
    assert mr.lee_bounds(formula.replace("d", "log(d)"), _skewed(2.0), grid=3).warnings == ()


@pytest.mark.parametrize(
    ("sign", "term"),
    [("abs(x) - 0.6745", "bs(x, df=5)"), ("x * v", "x:v")],
    ids=["bend", "product"],
)
@pytest.mark.parametrize("continuous", [False, True])
def test_a_change_of_direction_that_the_models_miss(sign, term, continuous):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(12_000, 3)), columns=["x", "v", "e"])
    data["d"] = rng.random(12_000) if continuous else rng.integers(2, size=12_000)
    t = np.sign(data.eval(sign)) * (3 if continuous else 0.5)
    data["y"] = (0.5 * data.d + data.e).where(data.e <= 0.5 + t * (data.d - 0.5))
    options = {"grid": [0.2, 0.8]} if continuous else {}
    with pytest.warns(mr.IdentificationWarning, match=re.escape(f"Add {term} to")):
        mr.lee_bounds("y ~ d | x + v", data, **options)
    if not continuous:
        assert mr.lee_bounds(f"y ~ d | v + {'x * v' if ':' in term else term}", data).warnings == ()
