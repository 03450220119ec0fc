import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from mtereg.errors import ConvergenceError
from mtereg.numerics import binary
from mtereg.numerics.binary import fit_binary
from mtereg.numerics.links import LOGIT, PROBIT
from mtereg.numerics.regressors import Regressors

both_links = pytest.mark.parametrize("link", [PROBIT, LOGIT], ids=lambda link: link.name)
PEERS = {"probit": sm.Probit, "logit": sm.Logit}


def sample(n=1000, seed=0, strength=1.0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n, 3))
    choice = 0.3 + strength * values @ [1, -0.5, 0] > rng.normal(size=n)
    return values, choice.astype(float), rng


def coefficients(values, choice, link, weights=None):
    regressors = Regressors(values)
    fit = fit_binary(regressors, choice, link, weights)
    assert fit.separation is None
    return regressors.transform @ fit.coefficients


@both_links
@pytest.mark.parametrize(("n", "strength"), [(1000, 1), (1000, 12), (100_000, 1)])
def test_matches_statsmodels(link, n, strength):
    values, choice, _ = sample(n, strength=strength)
    values = values * [1, 100, 0.01] + [0, 50, 3]
    regressors = Regressors(values)
    fit = fit_binary(regressors, choice, link)
    peer = PEERS[link.name](choice, sm.add_constant(values)).fit(disp=0)
    transform = regressors.transform
    assert fit.separation is None
    assert_allclose(transform @ fit.coefficients, peer.params, rtol=1e-7)
    assert_allclose(np.diag(transform @ fit.bread @ transform.T) / n, peer.bse**2, rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(peer.llf)


@both_links
@pytest.mark.parametrize("design", ["plain", "weighted", "rare", "periodic", "long tail"])
def test_a_pilot_on_some_rows_changes_neither_the_maximum_nor_the_bread(link, design):
    values, choice, rng = sample(200_000)
    weights = rng.lognormal(size=len(choice)) if design == "weighted" else None
    if design == "rare":
        values[:, 2] = rng.random(len(choice)) < 0.002
    if design == "periodic":  # every row of the pilot has the same value
        values[:, 2] = np.arange(len(choice)) % 20
    if design == "long tail":
        values[:, 2] = np.exp(2 * values[:, 2])
    regressors = Regressors(values)
    fit = fit_binary(regressors, choice, link, weights)
    exact = fit_binary(regressors, choice, link, weights, start=fit.coefficients)
    errors = np.sqrt(np.diag(exact.bread) / len(choice))
    assert np.abs((fit.coefficients - exact.coefficients) / errors).max() < 1e-5
    assert_allclose(np.diag(fit.bread), np.diag(exact.bread), rtol=1e-4)


def with_a_rare_base_level(seed, rows, choices):
    """30,000 rows, of which a pilot takes every third."""
    values, choice, rng = sample(30_000, seed)
    level = rng.integers(1, 3, len(choice))
    level[rows], choice[rows] = 0, choices
    return np.column_stack([values, level == 1, level == 2]), choice


@both_links
@pytest.mark.parametrize("rows", [[1, 2, 4, 5, 7, 8], [0, 3, 4, 5, 7, 8]], ids=["unseen", "seen"])
def test_a_rare_base_level_in_a_large_sample_matches_statsmodels(link, rows):
    for seed in range(12):
        values, choice = with_a_rare_base_level(seed, rows, [0, 1] * 3)
        regressors = Regressors(values)
        fit, back = fit_binary(regressors, choice, link), regressors.transform
        peer = PEERS[link.name](choice, sm.add_constant(values)).fit(disp=0)
        assert_allclose(back @ fit.coefficients, peer.params, atol=1e-6)
        assert_allclose(np.diag(back @ fit.bread @ back.T) / len(choice), peer.bse**2, rtol=2e-4)


@both_links
def test_separation_is_found_in_a_base_level_that_the_pilot_lacks(link):
    for seed in range(8):
        values, choice = with_a_rare_base_level(seed, [1, 2, 4, 5, 7, 8], 1)
        assert fit_binary(Regressors(values), choice, link).separation is not None


def test_separation_is_found_in_a_base_level_that_a_step_overshoots():
    """The pilot's one row of the level is well predicted, and the others are not."""
    for seed in range(8):
        values, choice, rng = sample(30_000, seed, strength=3)
        level, rows = rng.integers(1, 3, len(choice)), [0, 1, 2]
        values[rows], level[rows], choice[rows] = [[2, 0, 0], [-1, 0, 0], [-1.5, 0, 0]], 0, 1
        regressors = Regressors(np.column_stack([values, level == 1, level == 2]))
        assert fit_binary(regressors, choice, LOGIT).separation is not None


@both_links
def test_integer_weights_are_repeated_rows(link):
    values, choice, rng = sample()
    copies = rng.integers(4, size=len(choice))
    rows = np.repeat(np.arange(len(choice)), copies)
    peer = PEERS[link.name](choice[rows], sm.add_constant(values[rows])).fit(disp=0)
    assert_allclose(coefficients(values, choice, link, copies / copies.mean()), peer.params)


@both_links
@pytest.mark.parametrize("seed", range(10))
def test_a_dummy_whose_rows_all_have_weight_zero_is_harmless(link, seed):
    values, choice, _ = sample(seed=seed)
    absent = np.arange(len(choice)) < 30
    found = coefficients(np.column_stack([values, absent]), choice, link, ~absent / 0.97)
    assert_allclose(found[:4], coefficients(values[~absent], choice[~absent], link), atol=1e-7)


@both_links
def test_a_year_and_its_square_fit_like_the_centred_ones(link):
    values, choice, _ = sample()
    year = np.round(3 * values[:, 0])
    raw, centred = (np.column_stack([t, t**2]) for t in (year + 2000, year))
    peer = PEERS[link.name](choice, sm.add_constant(centred)).fit(disp=0)
    regressors = Regressors(raw)
    index = regressors.dot(fit_binary(regressors, choice, link).coefficients)
    assert_allclose(index, peer.fittedvalues, atol=1e-8)


@both_links
def test_a_far_start_and_an_outlier_reach_the_same_maximum(link):
    values, choice, _ = sample()
    values[0, 0], choice[0] = 1e4, 1
    regressors = Regressors(values)
    expected = coefficients(values[1:], choice[1:], link)
    for start in (None, np.full(4, -8.0)):
        fit = fit_binary(regressors, choice, link, start=start)
        assert fit.separation is None
        assert_allclose(regressors.transform @ fit.coefficients, expected, atol=1e-6)


@both_links
@pytest.mark.parametrize("rows", [1, 40])
def test_partial_separation_points_at_its_column(link, rows):
    values, choice, _ = sample()
    dummy = np.isin(np.arange(len(choice)), np.flatnonzero(choice)[:rows])
    regressors = Regressors(values, dummy[:, None] * 1.0)
    direction = regressors.transform @ fit_binary(regressors, choice, link).separation
    assert_allclose(direction / direction[-1], [0, 0, 0, 0, 1], atol=1e-4)


@both_links
@pytest.mark.parametrize("n", [30, 5000])
def test_complete_separation_is_found(link, n):
    values, _, _ = sample(n)
    choice = (values[:, 0] + values[:, 1] > 0).astype(float)
    assert fit_binary(Regressors(values), choice, link).separation is not None


def test_running_out_of_steps_is_an_error(monkeypatch):
    monkeypatch.setattr(binary, "_MAX_STEPS", 2)
    values, choice, _ = sample()
    with pytest.raises(ConvergenceError, match="probit did not converge"):
        fit_binary(Regressors(values), choice, PROBIT)
