"""Standard errors against the bootstrap, and the tests on data that break the model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mtereg as mr

F = "y ~ d | x | z"


def test_analytic_errors_match_the_bootstrap(data, everything):
    rng = np.random.default_rng(0)
    survey = data.loc[data.index.repeat(rng.integers(1, 3, len(data)))]
    survey = survey.assign(group=survey.index, w=rng.uniform(0.5, 2, len(survey)))
    model = mr.DTE(F, survey.reset_index(drop=True), weights="w", cluster="group")
    fits = model.fit(types=3), model.fit(types=3, vcov="bootstrap", reps=100)
    analytic, drawn = map(everything, fits)
    assert_allclose(drawn["estimate"], analytic["estimate"])
    ratio = drawn["std_error"] / analytic["std_error"]
    assert ratio.between(0.75, 1.3).all() and abs(ratio.mean() - 1) < 0.08
    analytic, drawn = (f.bounds([1, 3]).to_numpy()[[0, 1], [3, 2]] for f in fits)
    assert_allclose(drawn, analytic, rtol=0.3)
    assert "cluster bootstrap, 100 draws" in str(fits[1])


def test_quantile_groups_count_the_error_in_their_edges():
    """The effect is minus Y(0) but for a trace of noise, so group means have a known variance."""
    data = mr.simulate.latent_types(20_000, seed=1).data
    data["y"] *= np.where(data["d"] == 1, 1e-6, 1)
    data["y"] = data["y"].where(data["d"] == 1, stats.rankdata(data["y0"]) / len(data))
    found = mr.dte(F, data, types=3).effects_by_baseline(10)["std_error"]
    # With known edges, the error would be that of a mean of 1,000 draws from a width of 0.1.
    assert found[5] > 3 * 0.1 / np.sqrt(12 * 1000)
    assert found[5] < 0.5 / np.sqrt(10_000)


def test_copies_within_clusters_add_no_precision(data, fit, everything):
    doubled = pd.concat([data, data]).reset_index(names="person")
    clustered = mr.dte(F, doubled, types=3, cluster="person")
    assert_allclose(everything(clustered), everything(fit), rtol=0.02)
    assert_allclose(clustered.tests(), fit.tests(), rtol=0.03, atol=0.01)


def test_uniform_band_lies_between_pointwise_and_bonferroni(fit):
    points = [-50, 0, 1, 2, 3, 4, 50]
    band = fit.curve(points, band="uniform")
    critical = ((band["conf_high"] - band["estimate"]) / band["std_error"]).iloc[1:-1]
    assert critical.between(2.2, stats.norm.isf(0.025 / 5)).all()
    assert band.iloc[[0, -1], :2].to_numpy().tolist() == [[0, 0], [1, 0]]


def test_true_values_lie_near_the_estimates():
    data, truth = mr.simulate.latent_types(30_000, design="weak", seed=5)
    fit = mr.dte(F, data)
    effects = fit.effects()
    gaps = (effects["estimate"] - [truth[name] for name in effects.index]) / effects["std_error"]
    assert gaps.abs().max() < 3 and fit.warnings == ()
    assert fit.diagnostics[["singular_untreated", "singular_treated"]].to_numpy() == pytest.approx(
        0.377, abs=0.03
    )
    assert_allclose(truth["cdf"](range(5)), [0.084, 0.264, 0.536, 0.775, 0.911], atol=5e-4)
    low = data[data["y0"] <= 0]
    assert truth["effect_given"](-np.inf, 0) == pytest.approx((low.y1 - low.y0).mean(), abs=0.04)


def test_each_falsification_test_detects_its_own_violation():
    data = mr.simulate.latent_types(12_000, seed=2).data
    hit = (data["d"] == 1) & (np.random.default_rng(0).random(len(data)) < 0.3)
    assert mr.dte(F, data, types=3).tests()["p_value"].min() > 0.01
    with pytest.warns(mr.IdentificationWarning, match="same proxy law"):
        moved = mr.dte(F, data.assign(x=np.minimum(data["x"] + hit, 3)), types=3)
    assert list(moved.tests()["df"]) == [6, 2]
    with pytest.warns(mr.IdentificationWarning, match="same type shares"):
        selected = mr.dte(F, data[~(hit & (data["type"] == 3))], types=3)
    assert selected.tests()["p_value"].iloc[0] > 0.01


def test_rank_one_is_the_test_of_independence():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.integers(3, size=(20_000, 4)), columns=list("ydxz"))
    frame["d"] %= 2
    table = pd.crosstab(frame["x"], [frame["d"], frame["z"]])
    pearson, ranks = stats.chi2_contingency(table), mr.DTE(F, frame).choose_types()
    assert ranks.loc[1, "statistic"] == pytest.approx(pearson.statistic, rel=0.03)
    assert ranks.loc[1, "df"] == pearson.dof
    shares = (table / table.sum()).to_numpy()
    a, b, c = np.linalg.eigvalsh(shares @ shares.T)[::-1]
    growth = np.log1p(a / (b + c)) / np.log1p(b / c)
    assert_allclose(ranks.loc[1, ["eigenvalue_ratio", "growth_ratio"]].tolist(), [a / b, growth])
    with pytest.raises(mr.IdentificationError, match="look unrelated"):
        mr.dte(F, frame)


def test_auto_finds_the_number_of_types_and_says_so(data):
    assert "3, chosen from the data (eigenvalue ratio 3," in str(mr.dte(F, data))
    assert mr.dte(F, data[data["type"] < 3]).types == 2
    assert mr.dte(F, data, bins={"z": [2]}).types == 2


def test_rank_test_keeps_its_size_with_empty_cells():
    samples = (mr.simulate.latent_types(8000, proxies="continuous", seed=s) for s in range(20))
    p_values = np.array([mr.DTE(F, s.data).choose_types()["p_value"] for s in samples])
    assert (p_values[:, 2] < 0.05).sum() <= 2 and p_values[:, 1].max() < 1e-6


def test_tests_keep_their_size_with_few_clusters():
    p_values = []
    for seed in range(20):
        data = mr.simulate.latent_types(proxies="continuous", design="weak", seed=seed).data
        fit = mr.dte(F, data.assign(site=data.index % 20), cluster="site", starts=2, vcov="none")
        assert fit.types == 3
        p_values.append([fit.tests()["p_value"].iloc[0], fit.choose_types()["p_value"][3]])
    assert (np.array(p_values) < 0.05).sum() <= 4


def test_too_few_types_are_flagged(data):
    with pytest.warns(mr.IdentificationWarning, match="rejects 2 types in favour of more"):
        mr.dte(F, data, types=2)


def test_types_with_the_same_outcomes_are_flagged(data, fit):
    noise = np.random.default_rng(0).normal(size=len(data))
    with pytest.warns(mr.IdentificationWarning, match="Types 1 and 2 may have the same outcomes"):
        mr.dte(F, data.assign(y=noise + 2 * (data["type"] == 3)), types=3)
    assert fit.warnings == ()


def test_too_many_types_are_flagged(data):
    with pytest.warns(mr.IdentificationWarning) as caught:
        mr.dte(F, data, types=4)
    assert any("Identification of 4 types is weak" in str(w.message) for w in caught)


def test_wellness_with_five_types_warns_of_weak_identification():
    frame = mr.datasets.load("wellness")
    whole, first = 30 * frame["covg_0816_0119"], 12 * frame["covg_0816_0717"]
    spent = whole * frame["spend_0816_0119"] - first * frame["spend_0816_0717"]
    frame["later"] = spent / (whole - first).where(whole - first > 0.01)
    with pytest.warns(mr.IdentificationWarning, match="smallest singular value"):
        fit = mr.dte("spend_0816_0717 ~ treat | spend_0715_0716 | later", frame, types=5)
    assert fit.nobs == 2950 and 0.3 < fit.params["share_winners"] < 0.7
    assert fit.winners().loc["share_tied", "estimate"] > 0.01
    curve, bounds = fit.curve(rearranged=True)["estimate"], fit.bounds()
    assert curve.is_monotonic_increasing
    assert curve.between(bounds["lower"] - 0.02, bounds["upper"] + 0.02).all()


def test_interval_of_a_discrete_quantile_reaches_the_next_mass_point(data):
    fit = mr.dte(F, data.assign(y=data["y"].round()), types=3)
    height, error = fit.curve(2).iloc[0, :2]
    sure, close = (row for _, row in fit.quantiles(height - np.array([5, 1]) * error).iterrows())
    assert (sure["estimate"], sure["std_error"]) == (2, 0)
    assert close["estimate"] == 2 and 3 <= close["conf_high"] < 3.01
