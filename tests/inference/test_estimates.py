import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from mtereg.errors import OptionError
from mtereg.inference import tests as wald_tests
from mtereg.inference.estimates import Estimates, uniform_critical_value
from mtereg.inference.sampling import Sampling


@pytest.fixture(scope="module")
def peer():
    rng = np.random.default_rng(0)
    design = sm.add_constant(rng.normal(size=(100, 2)))
    return sm.OLS(0.2 * design[:, 1] + rng.normal(size=100), design).fit(cov_type="HC0")


@pytest.fixture
def estimates(peer):
    return Estimates(pd.Index(list("abc")), peer.params, peer.cov_params())


def test_the_frame_matches_statsmodels(estimates, peer):
    expected = [peer.params, peer.bse, peer.tvalues, peer.pvalues, *peer.conf_int(0.1).T]
    assert_allclose(estimates.frame(0.9), np.column_stack(expected))


def test_selections_and_combinations_match_statsmodels(estimates, peer):
    matrix = np.array([[1.0, 2, 0], [0, 1, -1]])
    combined = estimates.linear(matrix, pd.Index(["p", "q"]))
    assert_allclose(combined.std_errors, peer.t_test(matrix).sd)
    assert_allclose(estimates.take("ca").std_errors, peer.bse[[2, 0]])
    assert_allclose(estimates.at(slice(1, None)).values, peer.params[1:])
    assert_allclose(estimates.at(k for k in (2, 1)).values, peer.params[[2, 1]])


def test_wald_matches_statsmodels_and_counts_redundant_restrictions_once(estimates, peer):
    expected = peer.wald_test((np.eye(3)[1:], [0.1, 0.1]), scalar=True)
    test = estimates.take("bc").wald("Slopes", 0.1)
    assert (test.statistic, test.p_value) == pytest.approx((expected.statistic, expected.pvalue))
    matrix = np.array([[0, 1e6, 0], [0, 0, 1], [0, 1, 1.0]])
    redundant = estimates.linear(matrix, estimates.index).wald("Again", matrix @ np.full(3, 0.1))
    assert (redundant.statistic, redundant.df) == pytest.approx((test.statistic, 2))
    assert wald_tests.tests_frame([test]).loc["Slopes"].tolist() == [
        test.statistic,
        2,
        test.p_value,
    ]
    assert repr(test).startswith("Slopes: chi2(2) = ")


@pytest.mark.parametrize("fill", [np.nan, 0.0])
@pytest.mark.parametrize("band", ["pointwise", "uniform"])
def test_without_a_variance_there_is_no_p_value(fill, band):
    estimates = Estimates(pd.Index(["a", "b"]), np.ones(2), np.full((2, 2), fill))
    assert estimates.frame(0.95, band)["p_value"].isna().all()
    assert np.isnan(estimates.wald("Both").p_value)


def test_uniform_critical_value_matches_an_explicit_multiplier_bootstrap():
    rng = np.random.default_rng(0)
    influence = (rng.random((150, 1)) < np.linspace(0.1, 0.9, 12)) * np.logspace(-3, 3, 12)
    influence -= influence.mean(axis=0)
    sums = rng.normal(size=(20_000, 150)) @ influence / np.linalg.norm(influence, axis=0)
    expected = np.quantile(np.abs(sums).max(axis=1), 0.9)
    found = uniform_critical_value(Sampling(150).covariance(influence), 0.9, seed=0)
    assert found == pytest.approx(expected, abs=0.04)


def test_uniform_critical_value_in_closed_form():
    sidak = stats.norm.ppf((1 + 0.95 ** (1 / 8)) / 2)
    with_a_constant = np.diag([0.0, *range(1, 9)])
    assert uniform_critical_value(with_a_constant, 0.95, 0) == pytest.approx(sidak, abs=0.04)
    assert 1.959 < uniform_critical_value(np.ones((5, 5)), 0.95, 0) < 2.0


def test_a_uniform_band_uses_that_value(estimates):
    frame = estimates.frame(0.9, "uniform", seed=3)
    critical = uniform_critical_value(estimates.covariance, 0.9, 3)
    assert_allclose(frame["conf_high"] - frame["estimate"], critical * frame["std_error"])


@pytest.mark.parametrize(("level", "band"), [(95, "pointwise"), (0.95, "joint")])
def test_bad_frame_options_are_refused(estimates, level, band):
    with pytest.raises(OptionError):
        estimates.frame(level, band)
