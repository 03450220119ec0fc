"""Options, refusals, summaries and plots."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import LinearSVC

import mtereg as mr

COLUMNS = ["lower", "upper", "lower_se", "upper_se", "conf_low", "conf_high"]


@pytest.fixture(scope="module")
def fit(plain):
    return mr.lee_bounds("y ~ d", plain, grid=np.linspace(0.2, 0.8, 13))


@pytest.fixture(scope="module")
def levels():
    return mr.simulate.selected_doses(2000, levels=5).data


def test_frames_have_the_promised_shape(fit):
    curve, effect = fit.curve(), fit.effect(0.3, 0.7)
    assert list(curve) == [*COLUMNS, "selection_rate"]
    assert list(fit.effects()) == list(effect.index) == COLUMNS
    assert list(fit.effects().index) == ["0.2 to 0.8", "0.2 to 0.5", "0.5 to 0.8"]
    assert effect["lower"] == pytest.approx(curve.lower.iloc[10] - curve.upper.iloc[2])
    assert fit.effect(0.7, 0.3)["conf_high"] == pytest.approx(-effect["conf_low"])
    assert not fit.effect(0.5, 0.5).any()
    assert_allclose(fit.params.iloc[:2], fit.effects().iloc[0, :2])
    assert fit.params["always_observed_share"] == fit.always_observed_share
    curve.iloc[:] = 0
    assert fit.curve().lower.all()


def test_summary_says_what_was_assumed(fit, levels):
    text = str(fit)
    assert max(map(len, text.splitlines())) <= 80
    for words in ("continuous, 13 from 0.2 to 0.8", "dose 0.2 (estimated)", "y is not missing"):
        assert words in text
    assert "multivalued, 5" in str(mr.lee_bounds("y ~ d", levels))
    smooth = mr.lee_bounds("y ~ d", levels, treatment_type="continuous", bandwidth=0.3)
    assert "continuous, 5" in str(smooth)


def test_sensitivity_repeats_the_fits_it_stands_for(fit, plain, levels):
    table = fit.sensitivity()
    assert list(table.index) == ["0.2", "0.2, 0.8", "0.2, 0.5, 0.8"]
    assert table.lower.is_monotonic_decreasing
    direct = mr.lee_bounds("y ~ d", plain, grid=fit.curve().index, sufficient=[0.2, 0.73])
    row = fit.sensitivity([[0.2, 0.73]], d0=0.3, d1=0.6).iloc[0]
    assert_allclose(row[COLUMNS].astype(float), direct.effect(0.3, 0.6))
    table = mr.lee_bounds("y ~ d", levels, sufficient=[0, 1]).sensitivity()
    assert (table.index[0], table.index[-1]) == ("0", "all doses")
    assert list(table.informative.iloc[[0, -1]]) == [True, False]


@pytest.mark.parametrize("kind", ["bounds", "selection", "sufficient", "sensitivity"])
def test_plots_draw_the_estimates(fit, levels, kind):
    for result in (fit, mr.lee_bounds("y ~ d", levels)):
        ax, curve = result.plot(kind), result.curve()
        if kind == "sufficient":
            assert [bar.get_height() for bar in ax.patches] == [1] + [0] * (len(curve) - 1)
        else:
            column = "selection_rate" if kind == "selection" else "lower"
            assert_allclose(ax.lines[0].get_ydata(), curve[column])
        assert result.plot(kind, ax=ax) is ax


def test_plot_adds_the_naive_curves(fit):
    lines = {line.get_label(): line.get_ydata() for line in fit.plot(naive=True).lines}
    assert_allclose(lines["Selected only"], fit.naive_curves().loc["selected", "estimate"])


def test_thin_doses_are_refused_by_name_or_left_out_of_a_default_grid(plain, levels):
    gap = plain[abs(plain.d - 0.5) > 0.12]
    with pytest.raises(mr.DataError, match=r"within a bandwidth of d = 0\.5, 7\."):
        mr.lee_bounds("y ~ d", gap, grid=[0.2, 0.5, 7], bandwidth=0.1)
    with pytest.warns(mr.DataWarning, match="which the grid leaves out"):
        assert len(mr.lee_bounds("y ~ d", gap).curve()) < 21
    with pytest.raises(mr.DataError, match=r"at d = 0\.25\."):
        mr.lee_bounds("y ~ d", levels.assign(y=levels.y.where(levels.d != 0.25)))
    with pytest.warns(mr.ExtrapolationWarning, match=r"1\.1 lies beyond the data"):
        mr.lee_bounds("y ~ d", plain, grid=[0.5, 1.1], bandwidth=0.2)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ d", {"grid": [0.5, 0.5]}, "at least two"),
        ("y ~ d", {"grid": 0.5}, "whole number"),
        ("y ~ d", {"bandwidth": 0}, "above 0"),
        ("y ~ d", {"bandwidth": [0.1, 0.2]}, "lists 2 widths, and the grid has 21"),
        ("y ~ d", {"grid": [0.2, 0.8], "bandwidth": [0.1, 0]}, "above 0"),
        ("y ~ d", {"grid": [0.2, 0.8], "bandwidth": {0.2: 0.1}}, "no width for dose 0.8"),
        ("y ~ d", {"bandwidth": "plugin"}, "Did you mean 'plug-in'"),
        ("y ~ d", {"sufficient": "individual"}, "needs covariates"),
        ("y ~ d", {"sufficient": []}, "list of numbers"),
        ("y ~ d", {"nuisance": "lasso"}, "without covariates"),
        ("y ~ d", {"n_jobs": 2}, "does not apply"),
        ("y ~ d", {"treatment_type": "binary"}, "1500 values"),
        ("y ~ d", {"treatment_type": "multivalued"}, "too many"),
        ("y ~ I(d > 0.5)", {"bandwidth": 0.1}, "binary treatment"),
        ("y ~ I(d > 0.5)", {"grid": 10}, "number of doses"),
        ("y ~ d | x1", {"folds": 1}, "at least 2"),
        ("y ~ d | x1", {"nuisance": "forest"}, "not one of"),
        ("y ~ d | x1", {"nuisance": LogisticRegression}, "scikit-learn estimators"),
        ("y ~ d | x1", {"nuisance": LinearSVC()}, "predict_proba"),
        ("y ~ d | x1", {"nuisance": {"outcomes": LinearRegression()}}, "Did you mean"),
        ("y ~ d | x1", {"nuisance": {"outcome": LogisticRegression()}}, "must be a regressor"),
        ("y ~ d | x1", {"nuisance": [LinearRegression()] * 2}, "one classifier and one"),
        ("y ~ d | x1", {"nuisance": KNeighborsRegressor(), "weights": "w"}, "sample_weight"),
        ("y ~ d | x1", {"nuisance": KNeighborsRegressor(), "vcov": "bootstrap"}, "sample_weight"),
    ],
)
def test_bad_options_are_refused(adjusted, formula, options, message):
    with pytest.raises(mr.OptionError, match=message):
        mr.lee_bounds(formula, adjusted, **options)


def test_bad_requests_of_a_result_are_refused(fit, plain, levels):
    for request, message in [
        (lambda: fit.curve([0.9]), "outside the grid"),
        (lambda: mr.lee_bounds("y ~ d", levels).effect(0, 0.3), "not one of the fit's"),
        (lambda: fit.curve(band="uniform", interval="imbens-manski"), "does not apply"),
        (lambda: fit.sensitivity(0.2), "must be a list"),
        (lambda: fit.plot("selection", naive=True), "does not apply"),
        (lambda: mr.lee_bounds("y ~ d", plain, sufficient=[0.2, 0.8]).sufficient_doses(), "set"),
    ]:
        with pytest.raises(mr.OptionError, match=message):
            request()
    with pytest.raises(mr.DataError, match="must be 0 or 1"):
        mr.lee_bounds("y ~ d", plain, selected="w")
    with pytest.raises(mr.FormulaError, match="too many parts"):
        mr.lee_bounds("y ~ d | 1 | w | site", plain)


def test_generator_has_the_stated_truth():
    for covariates, share, bounds in [
        (False, 0.519939, [0.733672, 1.312358]),
        (True, 0.519544, [0.824422, 1.392494]),
    ]:
        data, truth = mr.simulate.selected_doses(50, covariates=covariates, seed=3)
        assert truth["always_observed_share"] == pytest.approx(share, abs=1e-6)
        assert_allclose([truth["lower"](0.5), truth["upper"](0.5)], bounds, atol=1e-6)
        again = mr.simulate.selected_doses(50, covariates=covariates, seed=3).data
        pd.testing.assert_frame_equal(again, data)


def test_doses_may_be_typed_as_they_are_printed(plain, levels):
    fit = mr.lee_bounds("y ~ d", plain)
    first, last = map(float, fit.effects().index[0].split(" to "))
    assert_allclose(fit.effect(first, last), fit.effects().iloc[0])
    assert len(mr.lee_bounds("y ~ d", plain, sufficient={first, last}).curve()) == 21
    single = levels.assign(d=(0.4 * levels.d).astype("float32"))
    expected = mr.lee_bounds("y ~ d", levels, grid=[0.25, 0.75]).effects()
    assert_allclose(mr.lee_bounds("y ~ d", single, grid=[0.1, 0.3]).effects(), expected)
    assert mr.lee_bounds("y ~ d", plain.assign(d=plain.d + 202_000)).effects().index.is_unique


def test_levels_that_differ_by_rounding_are_one(levels):
    exact = levels.assign(d=np.where(levels.d > 0, 0.3, 0))
    noisy = exact.assign(d=np.where(levels.d > 0.5, 0.1 + 0.2, exact.d))
    assert_allclose(mr.lee_bounds("y ~ d", noisy).curve(), mr.lee_bounds("y ~ d", exact).curve())


def test_two_arms_with_names_are_read_as_in_mte(levels):
    arm = np.where(levels.d > 0.5, "course", "waiting")
    with pytest.raises(mr.DataError, match="treated='course'"):
        mr.lee_bounds("y ~ arm", levels.assign(arm=arm))
    expected = mr.lee_bounds("y ~ I(d > 0.5)", levels).effects()
    named = mr.lee_bounds("y ~ arm", levels.assign(arm=arm), treated="course")
    ordered = levels.assign(arm=pd.Categorical(arm, ["waiting", "course"], ordered=True))
    for result in (named, mr.lee_bounds("y ~ arm", ordered)):
        assert_allclose(result.effects(), expected)


@pytest.mark.parametrize("kind", ["bounds", "selection"])
def test_plots_can_leave_out_the_intervals(fit, levels, kind):
    for result in (fit, mr.lee_bounds("y ~ d", levels)):
        bare, full = result.plot(kind, band="none"), result.plot(kind)
        assert len(bare.collections) == len(full.collections) - 1
    with pytest.raises(mr.OptionError, match="does not apply"):
        fit.plot(kind, band="none", level=0.9)


def test_a_discrete_treatment_plots_its_effects_by_default(levels):
    first, second = (mr.lee_bounds("y ~ d", levels.head(n), grid=[0, 0.5, 1]) for n in (1000, 2000))

    def bars(ax):
        drawn = [one.get_segments() for one in ax.collections if one.get_linewidth()[0] > 5]
        return np.array(drawn)[..., 0]

    ax = first.plot(label="Half")
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["0 to 0.5", "0 to 1"]
    assert second.plot(ax=ax, label="All") is ax
    assert_allclose(bars(ax), [fit.effects()[["lower", "upper"]] for fit in (first, second)])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Half", "All"]
    ax.clear()
    assert len(bars(second.plot(ax=ax))) == 1
    means = second.plot(ax=first.plot(naive=True))
    assert means.get_ylabel() == "Mean y, always observed"
