"""Data on which the numbers would mislead must draw a warning, and ordinary data none."""

import numpy as np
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
    with pytest.warns(mr.InferenceWarning, match="20 effective clusters inform dose 1,"):
        mr.lee_bounds("y ~ d", arms, cluster=site)


def test_a_dose_dominated_by_a_few_weights(arms):
    heavy = arms.index.isin(arms.index[(arms.d == 0) & arms.y.notna()][:3])
    with pytest.warns(mr.InferenceWarning, match="20 effective outcomes inform dose 0,"):
        mr.lee_bounds("y ~ d", arms, weights=1 + 500 * heavy)


def test_an_outlying_dose_that_inflates_the_bandwidth(plain):
    data = plain.assign(d=plain.d.where(plain.index != 3, 999))
    with pytest.warns(mr.InferenceWarning, match=r"too wide for the grid.* to 999"):
        mr.lee_bounds("y ~ d", data)
    assert mr.lee_bounds("y ~ d", data, bandwidth=0.1).warnings == ()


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
