"""Refusals, summaries and plots of `group_mte`."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mtereg as mr

FORMULA = "y ~ d | x | z1 | z2"
KNOWN = {"scores": ["p1", "p2"], "shares": [0.6, 0.4]}


@pytest.mark.parametrize(
    ("parts", "options"),
    [
        ("z1 | binary", {}),
        ("z1 | binary + binary:x", {}),
        ("z1 | I(z2 > 0)", {}),
        ("z1 | factor(third)", {}),
        ("z1 + z2 | z2", {}),
        ("z1 + z2 | I(z2^3)", {}),
        ("z1 | copy", {}),
        ("z1 | z2", {"first_stage": ["x + z1", "x"]}),
        ("z1 | z2", {"first_stage": ["x + z1 + z2", None]}),
        ("z1 | z2", {"membership": "z2"}),
    ],
)
def test_a_group_needs_a_continuous_instrument_of_its_own(data, parts, options):
    data = data.assign(binary=data["z2"] > 0, third=data.index % 3, copy=2 * data["z1"])
    with pytest.raises(mr.IdentificationError, match=r"Group 2 has no continuous.*group_late"):
        mr.group_mte(f"y ~ d | x | {parts}", data, **options)


def test_an_instrument_may_be_shared_beside_the_groups_own(data):
    data["both"] = np.random.default_rng(0).standard_normal(len(data))
    fit = mr.group_mte("y ~ d | 1 | z1 + both | both + z2", data, starts=1)
    assert fit.first_stage().xs("both", level="term").index.tolist() == [1, 2]
    assert "Equal MTE curves at all covariates" not in fit.tests().index


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "probot"}, "Did you mean 'probit'"),
        ({"link": ["probit"]}, "2, not 1"),
        ({"first_stage": "x + z1"}, "2, not 1"),
        ({"knots": 1.5}, "whole number"),
        ({"knots": [0.5, 1]}, "between 0 and 1"),
        ({"ridge": -1}, "at least 0"),
        ({"starts": 0}, "at least 1"),
        ({"basis": "table"}, "not one of"),
        ({"reps": 50}, "does not apply"),
        ({"scores": ["p1", "p2"]}, "go together"),
        ({"shares": [0.6, 0.4]}, "go together"),
        (KNOWN | {"shares": [0.6, 0.6]}, "sum to 1"),
        (KNOWN | {"link": "logit"}, "does not apply"),
        (KNOWN | {"starts": 3}, "does not apply"),
        (KNOWN | {"membership": "x"}, "does not apply"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(mr.OptionError, match=message):
        mr.group_mte(FORMULA, data, **options)


def test_known_scores_must_be_probabilities_that_tell_the_groups_apart(data):
    with pytest.raises(mr.DataError, match="scores of group 2"):
        mr.group_mte(FORMULA, data, scores=["p1", "z2"], shares=[0.6, 0.4])
    with pytest.raises(mr.IdentificationError, match="cannot separate"):
        mr.group_mte(FORMULA, data, scores=["p1", "p1"], shares=[0.6, 0.4])


@pytest.mark.parametrize(
    ("policy", "error", "message"),
    [
        (0.05, mr.OptionError, "changed instruments"),
        ({"x": 1}, mr.OptionError, r"must change instruments \(z1, z2\)"),
        ({}, mr.OptionError, "not nothing"),
        ({"z1": lambda z: z}, mr.IdentificationError, "effect on nobody"),
        ({"z1": lambda z: max(z, 0)}, mr.OptionError, "np.minimum"),
        (lambda p: min(p, 0.5), mr.OptionError, "np.minimum"),
        (lambda p: np.maximum(p, p.mean(axis=0)), mr.OptionError, "its own score alone"),
        (lambda p: p + 0.1 * (p[:, 1:] < 0.3), mr.OptionError, "jumps"),
        ([0.5, 1.5], mr.DataError, "between 0 and 1"),
        (lambda p: p * np.nan, mr.OptionError, "missing or infinite"),
        (lambda p: p[:, 0], mr.OptionError, "column per group"),
    ],
)
def test_bad_policies_are_refused(fit, policy, error, message):
    with pytest.raises(error, match=message):
        fit.prte(policy)


def test_a_policy_may_jump_where_the_errors_allow_for_it(data):
    for options in (KNOWN, {"vcov": "bootstrap", "reps": 5, "starts": 1}):
        fit = mr.group_mte(FORMULA, data, **options)
        found = fit.prte(lambda p: p + 0.1 * (p < 0.3))["estimate"]["Take-up change (group 1)"]
        assert found == pytest.approx(0.1 * (fit.scores[1] < 0.3).mean())


def test_known_scores_or_shares_in_the_wrong_order_are_noticed(data):
    assert not any("given" in text for text in mr.group_mte(FORMULA, data, **KNOWN).warnings)
    with pytest.warns(mr.IdentificationWarning, match="do not fit the treatment"):
        mr.group_mte(FORMULA, data, scores=["p1", "p2"], shares=[0.4, 0.6])
    with pytest.warns(mr.IdentificationWarning, match="order of the instrument parts"):
        mr.group_mte(FORMULA, data, scores=["p2", "p1"], shares=[0.4, 0.6])


def test_a_curve_that_only_the_ridge_identifies_is_reported(data):
    data["z2"] = data["z2"].round().clip(-2, 2)
    model = mr.GroupMTE("y ~ d | 1 | z1 | z2", data)
    assert not [text for text in model.fit(starts=1).warnings if "identify" in text]
    with pytest.warns(mr.IdentificationWarning, match="do not identify the curve of group 2"):
        model.fit(starts=1, knots=[0.3, 0.4, 0.6, 0.7])


def test_requests_that_would_be_ignored_are_refused(fit, data):
    for known in (mr.GroupMTE(FORMULA, data, **KNOWN), mr.group_mte(FORMULA, data, **KNOWN)):
        with pytest.raises(mr.OptionError, match="no likelihood"):
            fit.compare([known])
    varying = mr.group_mte(FORMULA, data.assign(w=data.index % 7), membership="w", starts=1)
    with pytest.raises(mr.OptionError, match="only the groups' shares"):
        varying.curve(at={"w": 1})


def test_narrow_support_is_reported_for_fits_and_policies(data):
    data[["p1", "p2"]] = 0.3 + 0.4 * data[["p1", "p2"]]
    with pytest.warns(mr.ExtrapolationWarning, match=r"ATE \(group 1\) 60%"):
        fit = mr.group_mte(FORMULA, data, **KNOWN)
    with pytest.warns(mr.ExtrapolationWarning, match=r"PRTE \(group 2\) 6"):
        fit.prte([1, 1])
    with pytest.raises(mr.IdentificationError, match="Move the knots"):
        mr.group_mte(FORMULA, data, **KNOWN, knots=[0.2])


def test_summary_sets_the_groups_side_by_side(fit):
    lines = str(fit).splitlines()
    assert not fit.warnings
    assert max(map(len, lines)) <= 80
    share = next(line for line in lines if line.startswith("Group share"))
    assert f"{fit.shares[1]:.3f}" in share
    assert f"{fit.shares[2]:.3f}" in share
    assert f"AIC {fit.aic:,.1f}" in str(fit)
    assert "ATE (group 2)" in str(mr.table([fit]))


def test_each_group_has_a_panel_with_its_curve_band_and_support(fit):
    panels = fit.plot(at={"x": 1})
    assert len(panels) == 2
    for j, panel in enumerate(panels, 1):
        assert_allclose(panel.lines[0].get_ydata(), fit.curve(at={"x": 1})["estimate"].loc[j])
        assert len(panel.collections) == 1
        assert panel.child_axes[0].get_label() == "support"
    assert [len(panel.collections) for panel in fit.plot("responses")] == [2, 2]
    assert not fit.plot(band="none")[0].collections
    arms = fit.plot("support")[0].patches[:2]
    assert sum(arm.get_data().values.sum() for arm in arms) == pytest.approx(1)


def test_plots_go_on_the_callers_axes(fit):
    _, axes = plt.subplots(1, 3)
    assert fit.plot(ax=axes[0]) is axes[0]
    assert len(axes[0].collections) == 2
    assert list(fit.plot(ax=axes[1:])) == list(axes[1:])
    with pytest.raises(mr.OptionError, match="one Axes for each panel"):
        fit.plot(ax=axes)
    with pytest.raises(mr.OptionError, match="must be matplotlib Axes"):
        fit.plot(ax="left")
