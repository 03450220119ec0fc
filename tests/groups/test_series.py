"""The second stage and its targets, against regressions and integrals written out here."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import mtereg as mr

FORMULA = "y ~ d | x | z1 | z2"
KNOWN = {"scores": ["p1", "p2"], "shares": [0.6, 0.4]}
GRID = np.linspace(0, 1, 1001)


def splines(p, knots):
    options = {"degree": 2, "include_intercept": True, "lower_bound": 0, "upper_bound": 1}
    return np.asarray(patsy.bs(np.asarray(p), knots=knots, **options))


@pytest.mark.parametrize("basis", ["anchored", "paper"])
@pytest.mark.parametrize(("knots", "ridge"), [(0, 10), (1, 0), (1, 10), (2, 3)])
def test_responses_match_regressions_written_out(data, basis, knots, ridge):
    points, x = np.array([0.2, 0.45, 0.8]), np.column_stack([np.ones(len(data)), data["x"]])
    scores = [data["p1"].to_numpy(), data["p2"].to_numpy()]
    levels = np.arange(1, knots + 1) / (knots + 1)
    inner = [np.quantile(p, levels, method="averaged_inverted_cdf") for p in scores]
    centre = data["y"].mean() if basis == "anchored" else 0
    fit = mr.group_mte(FORMULA, data, **KNOWN, basis=basis, knots=knots, ridge=ridge)
    found = fit.responses(points, at={"x": 0.5})["estimate"]
    for arm, sign in (("Y1", 1), ("Y0", -1)):
        kept = slice(0, -1) if (arm, basis) == ("Y0", "anchored") else slice(1, None)
        blocks = [
            share * np.hstack([x * (p if sign > 0 else 1 - p)[:, None], splines(p, k)[:, kept]])
            for share, p, k in zip((0.6, 0.4), scores, inner, strict=True)
        ]
        penalty = np.diag(np.tile([0, 0] + [ridge**0.5] * (knots + 2), 2))
        response = np.append((data["d"] == (sign > 0)) * (data["y"] - centre), 0 * penalty[0])
        theta = np.linalg.lstsq(np.vstack([np.hstack(blocks), penalty]), response, rcond=1e-10)[0]
        for j, own in enumerate(theta.reshape(2, -1)):
            slope = (splines(points + 1e-5, inner[j]) - splines(points - 1e-5, inner[j])) / 2e-5
            expected = centre + own[0] + 0.5 * own[1] + sign * slope[:, kept] @ own[2:]
            assert_allclose(found.loc[j + 1, arm], expected, atol=1e-7)
    gap = found.xs("Y1", level="response") - found.xs("Y0", level="response")
    assert_allclose(fit.curve(points, at={"x": 0.5})["estimate"], gap)


def gain(fit, group, x, low, high):
    """Each row's MTE integrated between two scores, by the trapezoid rule."""
    curve = fit.curve(GRID, at={"x": 0})["estimate"].loc[group].to_numpy()
    area = integrate.cumulative_trapezoid(curve, GRID, initial=0)
    slope = fit.params[group, "Y1-Y0: x"]
    return np.interp(high, GRID, area) - np.interp(low, GRID, area) + slope * x * (high - low)


def test_effects_are_integrals_of_the_curves_over_each_groups_members():
    data = mr.simulate.latent_groups(3000, strength=2, membership=0.8).data
    fit = mr.group_mte(FORMULA, data, membership="x", starts=3)
    x, effects = data["x"].to_numpy(), fit.effects()["estimate"]
    odds = fit.first_stage()["estimate"].loc[2]
    second = special.expit(odds["membership: Intercept"] + odds["membership: x"] * x)
    for name in ("ATE", "ATT", "ATU"):
        totals = []
        for j, share in ((1, 1 - second), (2, second)):
            p = fit.scores[j].to_numpy()
            low, high = {"ATE": (0 * p, 1), "ATT": (0, p), "ATU": (p, 1)}[name]
            totals.append([share @ gain(fit, j, x, low, high), share @ (high - low)])
            assert effects[f"{name} (group {j})"] == pytest.approx(np.divide(*totals[-1]), abs=1e-5)
        assert effects[name] == pytest.approx(np.divide(*np.sum(totals, axis=0)), abs=1e-5)


def test_conditional_effects_agree_with_curves_and_coefficients(fit):
    cate = fit.cate({"x": 2})["estimate"]
    untreated = fit.responses(GRID[::5], at={"x": 0})["estimate"].xs("Y0", level="response")
    for j in (1, 2):
        assert cate[j] == pytest.approx(gain(fit, j, 2, 0, 1), abs=1e-5)
        assert cate[j] == pytest.approx(
            fit.params[j, "Y1-Y0: Intercept"] + 2 * fit.params[j, "Y1-Y0: x"]
        )
        mean = integrate.trapezoid(untreated[j], GRID[::5])
        assert fit.params[j, "Y0: Intercept"] == pytest.approx(mean, abs=1e-4)
        ate = fit.effects()["estimate"].iloc[3 * j]
        assert fit.predict().loc[j, "estimate"].mean() == pytest.approx(ate)
    # With constant shares the CATE at the means is the ATE, errors included.
    assert_allclose(fit.cate(), fit.effects().iloc[3::3], rtol=1e-8)


def test_predictions_are_estimate_frames_by_group_and_row(fit, data):
    new = data[5:7].assign(x=[2, np.nan])
    found = fit.predict(new, level=0.9)
    assert found.index.tolist() == [(1, 5), (1, 6), (2, 5), (2, 6)]
    assert_allclose(found.iloc[::2], fit.cate({"x": 2}, level=0.9))
    assert found.iloc[1::2].isna().all(axis=None)
    assert_allclose(fit.predict(new, u=0.3).iloc[::2], fit.curve(0.3, at={"x": 2}))


@pytest.mark.parametrize("at", [None, {"x": 0.5}])
def test_prte_integrates_the_curve_between_old_and_new_scores(fit, data, at):
    gamma = fit.first_stage()["estimate"].loc[1]
    x = data["x"].to_numpy() if at is None else at["x"]
    index = gamma["Intercept"] + gamma["x"] * x + gamma["z1"] * data["z1"].to_numpy()
    old, new = special.ndtr(index), special.ndtr(index + 0.5 * gamma["z1"])
    change, switchers = gain(fit, 1, x, old, new).mean(), (new - old).mean()
    found = fit.prte({"z1": lambda z: z + 0.5}, at=at)["estimate"]
    share = fit.shares[1]
    expected = [change / switchers, change * share, switchers * share]
    expected += [change / switchers, change, switchers, np.nan, 0, 0]
    assert_allclose(found, expected, atol=1e-5)


def test_policies_can_be_given_in_several_ways(fit, data):
    by_function = fit.prte({"z1": lambda z: z + 0.5})
    assert_allclose(fit.prte({"z1": data["z1"] + 0.5}), by_function)
    slope = fit.first_stage()["estimate"][1, "z1"]
    new = special.ndtr(special.ndtri(fit.scores) + np.array([0.5 * slope, 0]))
    assert_allclose(fit.prte(new)["estimate"], by_function["estimate"], atol=1e-9)
    # Treating everybody, or nobody, switches the untreated, or the treated.
    for name, scores in (("ATU", [1, 1]), ("ATT", lambda p: p - 2)):
        assert_allclose(fit.prte(scores).iloc[::3], fit.effects().filter(like=name, axis=0))


def test_a_column_of_new_categories_is_matched_to_the_rows_by_label(data):
    data["site"] = np.where(data["z1"] + data["z2"] > 0, "near", "far")
    new = data["site"].where(data["x"] < 0, "near")
    data.loc[3, "y"] = np.nan
    fit = mr.group_mte("y ~ d | x | z1 + site | z2", data, starts=1)
    expected = fit.prte({"site": new.drop(3).to_numpy()})
    for given in (new.sample(frac=1, random_state=0), new.drop(3)[::-1], new.tolist()):
        assert_allclose(fit.prte({"site": given}), expected)


def test_one_group_gives_the_same_words_the_same_meaning_as_mte():
    data = mr.simulate.latent_groups(20_000, shares=[1], strength=2).data
    ours = mr.group_mte("y ~ d | x | z1", data, knots=0)
    theirs = mr.mte("y ~ d | x | z1", data, method="separate")
    policy = {"z1": lambda z: z + 0.5}
    for view in (
        lambda f: f.prte(policy).loc["PRTE"],
        lambda f: f.predict(data[:1], u=0.3).iloc[0],
    ):
        assert view(ours)["estimate"] == pytest.approx(view(theirs)["estimate"], abs=0.1)
    pd.testing.assert_frame_equal(ours.support.loc[1], theirs.support, atol=1e-8)
    assert_allclose(ours.extrapolation[:3], theirs.extrapolation[:3], atol=1e-8)
    assert set(ours.params[1].index) < set(theirs.params.index)
    assert ours.tests().index.tolist() == [f"{name} (group 1)" for name in theirs.tests().index]
    known = mr.group_mte("y ~ d | x | z1", data, knots=0, scores=ours.scores[1])
    assert_allclose(known.params, ours.params)


def test_tests_tell_equal_curves_from_different_ones(fit, data, sample):
    assert fit.tests()["df"].tolist() == [3, 4, 1, 1, 2, 1, 2]
    slope = fit.tidy().loc[(2, "Y1-Y0: x"), "p_value"]
    assert fit.tests()["p_value"]["No observed heterogeneity (group 2)"] == pytest.approx(slope)
    assert (fit.tests(at={"x": -1})["p_value"][:2] < 0.01).all()
    # At x = 1 both true curves are u^2 - u, although their slopes in x differ.
    crossing = fit.tests(at={"x": 1})["p_value"]
    assert crossing["Equal MTE curves"] > 0.05 > crossing["Equal MTE curves at all covariates"]
    for j in (1, 2):
        data["y"] -= data["d"] * (data["group"] == j) * sample.truth["mte"](j, 0, data["x"])
    assert (mr.group_mte(FORMULA, data, starts=1).tests()["p_value"][:2] > 0.05).all()


def test_equal_ates_is_a_test_of_their_gap(fit, data):
    covariance, x = fit.cov_params(), data["x"].mean()
    gap = np.array([0, 0, 1, x, 0, 0, -1, -x])
    expected = (gap @ fit.params) ** 2 / (gap @ covariance @ gap)
    # The test also counts the error of the mean of x, which is small.
    assert fit.tests().loc["Equal ATEs", "statistic"] == pytest.approx(expected, rel=0.02)


def test_flatness_test_of_a_linear_curve_is_a_test_of_its_slope(data):
    fit = mr.group_mte(FORMULA, data, **KNOWN, knots=0)
    curve = fit.curve([0, 0.5, 1]).loc[1]
    (start, _, end), variances = curve["estimate"], curve["std_error"] ** 2
    slope_variance = variances @ [2, -4, 2]
    statistic = fit.tests().loc["No essential heterogeneity (group 1)", "statistic"]
    assert statistic == pytest.approx((end - start) ** 2 / slope_variance)


def test_generator_truth_matches_the_paper_and_its_own_draws():
    data, truth = mr.simulate.latent_groups(200_000, membership=0.5)
    points = [0.2, 0.4, 0.6, 0.8]
    assert_allclose(truth["mte"](1, points, 0.5), [0.84, 0.76, 0.76, 0.84])  # the paper's Table 9
    assert_allclose(truth["mte"](2, points, 0.5), [0.34, 0.26, 0.26, 0.34])
    first = data[data["group"] == 1]
    assert len(first) / len(data) == pytest.approx(truth["shares"][0], abs=0.005)
    treated = first[first["d"] == 1]
    untreated_outcome = -1 + treated["x"] + treated["p1"] / 2
    att = (treated["y"] - untreated_outcome).mean()
    assert att == pytest.approx(truth["ATT (group 1)"], abs=0.03)
