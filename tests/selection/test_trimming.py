"""The estimator without covariates, against independent calculations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mtereg as mr

GRID = [0.2, 0.5, 0.8]
COLUMNS = ["selection_rate", "lower", "upper", "lower_se", "upper_se"]


def test_lottery_matches_an_independent_implementation():
    fit = mr.lee_bounds(
        "`yearn.7` ~ yearlpr",
        mr.datasets.load("lottery"),
        selected="`yearn.7` > 0",
        grid=np.arange(10, 61, 5),
        bandwidth=20,
    )
    expected = [
        [0.677566, 11.042527, 26.985941, 2.738846, 3.033555],
        [0.605774, 11.694483, 24.009758, 2.962157, 3.323672],
        [0.559722, 9.715471, 22.577900, 2.449891, 4.001324],
        [0.412565, 16.552070, 16.552070, 4.382231, 4.382231],
    ]
    assert_allclose(fit.curve([10, 30, 50, 60])[COLUMNS], expected, rtol=0, atol=1e-6)
    assert fit.sufficient == (60,)


def test_job_corps_matches_an_independent_implementation(job_corps):
    fit = mr.lee_bounds(
        "weeks_employed_pct ~ hours",
        job_corps,
        selected="weeks_employed_pct > 0",
        grid=np.arange(40, 2401, 40),
        bandwidth=250,
    )
    expected = [
        [0.684078, 56.088852, 56.088852, 1.652706, 1.652706],
        [0.765153, 57.004556, 67.953249, 1.938261, 2.204909],
        [0.776979, 58.171718, 70.413360, 2.321479, 2.543432],
        [0.768677, 51.976951, 63.165928, 2.690726, 2.631521],
    ]
    assert_allclose(fit.curve([40, 400, 1200, 2000])[COLUMNS], expected, rtol=0, atol=1e-6)
    assert fit.crossed == ()


@pytest.mark.parametrize("sufficient", [None, [0.2, 0.8]])
def test_trimming_solves_the_linear_program_on_tied_data(plain, sufficient):
    data = plain.assign(y=plain.y.round())
    fit = mr.lee_bounds("y ~ d", data, grid=GRID, bandwidth=0.1, weights="w", sufficient=sufficient)
    seen = data.y.notna().to_numpy()
    kernels = {d: (data.w * (1 - ((data.d - d) / 0.1) ** 2).clip(0)).to_numpy() for d in GRID}
    rates = {d: kernel[seen].sum() / kernel.sum() for d, kernel in kernels.items()}
    share = min(rates.values()) if sufficient is None else rates[0.2] + rates[0.8] - 1
    for dose, kernel in kernels.items():
        rows = seen & (kernel > 0)
        limits = [(0, most) for most in kernel[rows] / kernel.sum() / share]
        outcome, ones = data.y[rows].to_numpy(), np.ones((1, rows.sum()))
        ends = [
            sign * optimize.linprog(sign * outcome, A_eq=ones, b_eq=[1], bounds=limits).fun
            for sign in (1, -1)
        ]
        assert_allclose(fit.curve([dose])[["lower", "upper"]], [ends], atol=1e-9)


def test_binary_example_by_hand_in_both_directions():
    # Two of the four treated outcomes are kept, and the cut falls inside a tie.
    data = pd.DataFrame({"d": [0] * 4 + [1] * 4, "y": [1, 3, None, None, 2, 4, 4, 10]})
    fit = mr.lee_bounds("y ~ d", data)
    assert_allclose(fit.effects().loc["ATE", ["lower", "upper"]], [1, 5])
    assert (fit.sufficient, fit.always_observed_share) == ((0,), 0.5)
    assert "never lowers" in str(fit)
    flipped = mr.lee_bounds("y ~ d", data.assign(d=data.d.map({0: "a", 1: "b"})), treated="a")
    assert_allclose(flipped.effects().loc["ATE", ["lower", "upper"]], [-5, -1])
    assert flipped.sufficient == (1,)


def test_binary_errors_match_the_closed_form_variance():
    data = mr.simulate.selected_doses(20_000, levels=2, strength=0.8).data
    control, treated = (data.y[data.d == d] for d in (0, 1))
    rate0, rate1 = control.count() / len(control), treated.count() / len(treated)
    trimmed = 1 - rate0 / rate1
    cut = treated.quantile(trimmed)
    top = treated[treated >= cut]
    noise = (1 - rate0) / control.count() + (1 - rate1) / treated.count()
    variance = (top.var() + (cut - top.mean()) ** 2 * trimmed) / len(top)
    variance += (cut - top.mean()) ** 2 * noise + control.var() / control.count()
    row = mr.lee_bounds("y ~ d", data).effect(0, 1)
    assert row["upper"] == pytest.approx(top.mean() - control.mean(), abs=1e-3)
    assert row["upper_se"] == pytest.approx(np.sqrt(variance), rel=2e-3)


@pytest.mark.parametrize("levels", [None, 4])
def test_large_samples_reach_the_closed_form(levels):
    data, truth = mr.simulate.selected_doses(200_000, levels=levels)
    fit = mr.lee_bounds("y ~ d", data, grid=truth["grid"])
    curve = fit.curve()
    assert fit.treatment_type == ("multivalued" if levels else "continuous")
    for side in ("lower", "upper"):
        assert (abs(curve[side] - truth[side](curve.index)) < 3.5 * curve[f"{side}_se"]).all()


@pytest.mark.parametrize("options", [{}, {"sufficient": [0.2, 0.8]}, {"cluster": "site"}])
def test_errors_agree_with_the_bootstrap(plain, options):
    # An outcome shared within sites, so that ignoring clusters would show.
    site = np.argsort(np.argsort(plain.d)) // 4
    data = plain.assign(site=site, y=plain.y + np.random.default_rng(0).normal(size=375)[site])
    options = {"grid": GRID, "bandwidth": 0.2, "weights": "w"} | options
    fits = [
        mr.lee_bounds("y ~ d", data, **options, **extra)
        for extra in ({}, {"vcov": "bootstrap", "reps": 400})
    ]
    for read in (
        lambda fit: fit.curve()[["lower_se", "upper_se"]],
        lambda fit: fit.bse,
        lambda fit: fit.selection_curve()["std_error"],
        lambda fit: fit.naive_curves()["std_error"],
    ):
        assert_allclose(*map(read, fits), rtol=0.13)


def test_naive_and_selection_curves_are_kernel_means(plain):
    fit = mr.lee_bounds("y ~ d", plain, grid=GRID, bandwidth=0.1)
    kernel, seen = (1 - ((plain.d - 0.5) / 0.1) ** 2).clip(0), plain.y.notna()
    naive = fit.naive_curves()["estimate"]
    assert naive["selected", 0.5] == pytest.approx(np.average(plain.y[seen], weights=kernel[seen]))
    assert naive["zero_filled", 0.5] == pytest.approx(np.average(plain.y.fillna(0), weights=kernel))
    rate = fit.selection_curve().loc[0.5, "estimate"]
    assert rate == pytest.approx(np.average(seen, weights=kernel))


def test_intervals_solve_their_defining_equations(plain):
    fit = mr.lee_bounds("y ~ d", plain, grid=[0.2, 0.25, 0.8], level=0.9)
    curve, whole, band = fit.curve(), fit.curve(interval="set"), fit.curve(band="uniform")
    critical = (curve.lower - curve.conf_low) / curve.lower_se
    width = (curve.upper - curve.lower) / np.maximum(curve.lower_se, curve.upper_se)
    assert_allclose(stats.norm.cdf(critical + width) - stats.norm.cdf(-critical), 0.9)
    assert_allclose((curve.conf_high - curve.upper) / curve.upper_se, critical)
    assert_allclose(whole.conf_high, curve.upper + stats.norm.ppf(0.95) * curve.upper_se)
    assert (band.conf_low < whole.conf_low).all()


def test_bandwidth_rules_follow_their_formulas(plain):
    model = mr.LeeBounds("y ~ d", plain)
    pilot = 1.05 * plain.d.std() * len(plain) ** -0.2
    near, far = model.fit(grid=GRID), model.fit(grid=GRID, bandwidth=2 * pilot)
    assert near.bandwidth == pytest.approx(pilot)
    widths = []
    for side in ("lower", "upper"):
        bias = (far.curve()[side] - near.curve()[side]) / ((2 * pilot) ** 2 * 0.75)
        variance = len(plain) * pilot * near.curve()[f"{side}_se"] ** 2
        widths.append(0.8 * (variance / (4 * bias**2 * len(plain))) ** 0.2)
    chosen = model.fit(grid=GRID, bandwidth="plug-in").bandwidth
    assert_allclose(chosen, np.minimum(*widths).clip(pilot / 3, 2 * pilot))
    assert chosen.nunique() == 3


def test_the_papers_rule_follows_its_formula(plain):
    model, n = mr.LeeBounds("y ~ d", plain), len(plain)
    pilot = 1.05 * plain.d.std() * (n / 5) ** -0.2  # of a kernel with unit variance
    near, far = (model.fit(grid=GRID, bandwidth=5**0.5 * h).curve() for h in (pilot, 2 * pilot))
    bias = (far - near)[["lower", "upper"]].to_numpy() / ((2 * pilot) ** 2 * 0.75)
    variance = n * pilot * near[["lower_se", "upper_se"]].to_numpy() ** 2
    expected = 0.8 * (variance / (4 * bias**2 * n)).min(axis=1) ** 0.2
    assert_allclose(model.fit(grid=GRID, bandwidth="lee-liu").bandwidth, 5**0.5 * expected)


def test_the_papers_rule_gives_its_share_of_lottery_winners(unshipped_data):
    model = mr.LeeBounds("year6 ~ prize", unshipped_data("lottery_lee_liu"), selected="year6 > 0")
    with pytest.warns(mr.InferenceWarning, match="too wide for the grid"):
        fit = model.fit(grid=np.linspace(10, 60, 100), bandwidth="lee-liu")
    assert fit.always_observed_share == pytest.approx(0.42, abs=0.005)  # Lee and Liu, section 4.2
    assert (fit.bandwidth / 5**0.5).between(19.5, 66.4).all()


def test_each_dose_may_be_given_a_bandwidth(plain):
    model, widths = mr.LeeBounds("y ~ d", plain), {0.8: 0.15, 0.2: 0.05, 0.5: 0.1}
    fit = model.fit(grid=list(widths), bandwidth=list(widths.values()))
    assert fit.bandwidth.to_dict() == widths
    assert "0.05 to 0.15, given by dose" in str(fit)
    for dose, width in (widths | {0.65: 0.125}).items():
        kernel = np.maximum(1 - ((plain.d - dose) / width) ** 2, 0)
        rate = np.average(plain.y.notna(), weights=kernel)
        assert fit.selection_curve([dose]).estimate.item() == pytest.approx(rate)
    assert_allclose(model.fit(grid=GRID, bandwidth=widths).curve(), fit.curve())
    chosen = model.fit(grid=5, bandwidth="plug-in")
    for again in (chosen.bandwidth, chosen.bandwidth.to_numpy()):
        assert_allclose(model.fit(grid=5, bandwidth=again).curve(), chosen.curve())


def test_sample_splitting_is_close_and_ignores_the_origin(plain):
    whole, split, moved = (
        mr.lee_bounds("y ~ d", data, grid=GRID, folds=folds).curve()
        for data, folds in ((plain, 1), (plain, 5), (plain.assign(y=plain.y + 100), 5))
    )
    assert 0 < abs(split - whole).max().max() < 0.05
    assert (split.upper >= whole.upper - 0.01).all()
    assert_allclose(moved[["lower", "upper"]] - 100, split[["lower", "upper"]])
    assert_allclose(moved.lower_se, split.lower_se)


def test_a_share_of_zero_is_uninformative():
    data = mr.simulate.selected_doses(2000, levels=5).data
    with pytest.warns(mr.IdentificationWarning, match="uninformative"):
        fit = mr.lee_bounds("y ~ d", data, sufficient="all")
    assert not fit.informative
    assert fit.always_observed_share == 0
    assert (fit.effects()[["lower", "upper"]] == [-np.inf, np.inf]).all().all()
    assert np.isinf(fit.params.iloc[:-1]).all()
    assert np.isfinite(fit.selection_curve()).all().all()
    assert "inf" in mr.table([fit]).to_latex()


def test_a_contradicted_sufficient_dose_is_flagged(plain):
    with pytest.warns(mr.IdentificationWarning, match="At dose 0.2, fewer people"):
        fit = mr.lee_bounds("y ~ d", plain, grid=[0.2, 0.8], sufficient=0.5)
    curve = fit.curve()
    assert list(curve.index) == GRID
    assert list(curve.lower == curve.upper) == [True, True, False]
