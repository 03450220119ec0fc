"""Warnings and refusals."""

import numpy as np
import pytest

import mtereg as mr

FORMULA = "y ~ d | x | z1"


@pytest.fixture(scope="module")
def data(medium):
    rng = np.random.default_rng(0)
    rare = np.where(medium.index.isin(medium.index[medium["d"] == 1][:3]), "rare", "usual")
    return medium.assign(
        noise=rng.standard_normal(len(medium)),
        score=medium["z1"].round().clip(-2, 2),
        region=np.array(["a", "b", "c"])[np.digitize(medium["z1"], [-1, 1])],
        rare=rare,
        judge=np.arange(len(medium)) % 50,
    )


@pytest.mark.parametrize(
    "instruments", ["z1", "bs(z1, df=4)", "z1 + abs(z1)", "z1 + I(exp(z1)^2)", "poly(z1, 3) + z1:x"]
)
def test_a_sound_fit_is_quiet(data, instruments):
    fit = mr.uqe(f"y ~ d | x | {instruments}", data)
    assert fit.warnings == ()
    plain = mr.uqe(FORMULA, data).first_stage_derivative()["estimate"]
    assert fit.first_stage_derivative()["estimate"] == pytest.approx(plain, rel=0.03)


@pytest.mark.parametrize(
    ("formula", "options", "text"),
    [
        ("y ~ d | x | noise + z1", {}, "Weak instrument: the shift in noise"),
        ("y ~ d | x | score", {}, r"score is discrete \(5 values\)"),
        ("y ~ d | x | z1 + I(z1 > 0)", {}, r"not smooth in z1: I\(z1 > 0\)"),
        ("y ~ d | x | z1 + I(z1 * (z1 > 1))", {}, "not smooth in z1"),
        ("pmax(y, -0.5) ~ d | x | z1", {"quantiles": [0.1, 0.8]}, "mass point at or near q10: "),
        ("pmax(y, -0.85) ~ d | x | z1", {"quantiles": 0.12}, "mass point at or near q12: "),
        ("round(y) ~ d | x | z1", {"quantiles": 0.5}, "mass point at or near q50: "),
        ("exp(y) ~ d | x | z1", {"bandwidth": 0.8}, "wide for the shape of the outcome at q10"),
        ("y ~ d | x | noise", {"shift": "index"}, "Weak instruments: their joint F"),
        ("y ~ d | x | z1 + factor(judge)", {}, "Weak instruments: their joint F"),
        ("y ~ d | x | region", {"shift": "index"}, r"instruments are discrete \(3 values\)"),
        ("y ~ d | 1 | z1", {"common": "x", "shift_by": "x < 0"}, "Move it to the covariates"),
        (FORMULA, {"bandwidth": 1e-4}, "Hardly any rows"),
        (FORMULA, {"quantiles": [0.002, 0.5]}, "Fewer than 10 rows lie beyond q0.2,"),
        (FORMULA, {"shift_by": "x < 0", "covariate_index": True}, "Pass interact=1"),
        (FORMULA, {"shift_by": "z1 + 0.3"}, "both into and out of treatment"),
        (FORMULA, {"first_stage": "x + z1 + z2"}, "uses z2, which the formula does not list"),
        ("y ~ d | x + rare | z1", {"shift_by": "rare == 'usual'"}, "merging any rare levels"),
        (FORMULA, {"shift_by": "y > 0"}, "shift_by uses y"),
        ("y ~ d | x + rare | z1", {"first_stage": "x + z1"}, "do not vary among the treated"),
        ("y ~ d | x + rare | z1", {}, "perfectly for 3 rows"),
    ],
)
def test_warnings(data, formula, options, text):
    with pytest.warns(mr.MteregWarning, match=text) as caught:
        fit = mr.uqe(formula, data, **options)
    assert sorted(fit.warnings) == sorted(str(each.message) for each in caught)
    assert "Warning: " in repr(fit)


def test_the_default_series_allows_for_a_shift_by_covariates(data):
    assert mr.uqe(FORMULA, data, shift_by="x < 0").warnings == ()


def test_the_weak_instrument_warning_needs_no_other_errors(data):
    model = mr.UQE("y ~ d | x | noise + z1", data, weights="exp(x / 2)")
    bare = model.fit(vcov="none")
    assert bare.bse.isna().all()
    assert bare.warnings == model.fit().warnings != ()


def test_an_offer_that_only_some_get_points_to_mte(data):
    offered = data.assign(offer=data["z1"] > 0, d=data["d"] * (data["z1"] > 0))
    with pytest.raises(mr.IdentificationError, match="needs a continuous one; mte estimates"):
        mr.uqe("y ~ d | x | offer", offered)


def test_later_requests_warn_too(data):
    fit = mr.uqe("pmax(y, -0.5) ~ d | x | z1", data, quantiles=0.8)
    with pytest.warns(mr.IdentificationWarning, match="mass point"):
        fit.curve(0.1)
    with pytest.warns(mr.ExtrapolationWarning, match="common support of the score runs from"):
        fit.mte(0.8, [0, 0.5])
    with pytest.raises(mr.OptionError, match="quantiles must be"):
        fit.mte(None)


@pytest.mark.parametrize(
    ("formula", "options", "error", "text"),
    [
        ("y ~ d | x | I(z1 > 0)", {}, mr.IdentificationError, "step function"),
        ("y ~ d | x | factor(score)", {}, mr.IdentificationError, "after a small shift"),
        ("y ~ d | x | region", {}, mr.IdentificationError, "categories of 'region'"),
        ("y ~ d | z1 | I(z1^2)", {}, mr.IdentificationError, "among the covariates"),
        ("y ~ d | x + rare | z1", {"interact": 1}, mr.IdentificationError, "Lower interact="),
        ("y ~ d | 1 | z1", {"interact": True}, mr.OptionError, "without covariates"),
        (FORMULA, {"shift": "x"}, mr.IdentificationError, "among the covariates"),
        (FORMULA, {"shift": "z2", "common": "z2"}, mr.IdentificationError, "among the covariates"),
        (FORMULA, {"shift": "index", "shift_by": "proportional"}, mr.OptionError, "natural zero"),
        (FORMULA, {"shift": "index", "first_stage": "x"}, mr.OptionError, "add the instruments"),
        ("y ~ d | 1 | z1", {"common": "x", "interact": 1}, mr.OptionError, "without covariates"),
        (FORMULA, {"shift": np.ones(2000)}, mr.OptionError, "goes in shift_by="),
        (FORMULA, {"quantiles": 1e-13}, mr.OptionError, "between 0 and 1"),
        (FORMULA, {"functionals": lambda y, w: "a"}, mr.OptionError, "failed when called"),
        (FORMULA, {"propensity": np.full(2000, 0.5)}, mr.OptionError, "cannot use ready scores"),
        (FORMULA, {"degree": 1, "covariate_index": True}, mr.OptionError, "series of degree 1"),
        (FORMULA, {"bandwidth": 1e-300}, mr.OptionError, "out of scale"),
        (FORMULA, {"shift": "z"}, mr.OptionError, "Did you mean 'z1'"),
        (FORMULA, {"shift_by": "0 * z1"}, mr.IdentificationError, "share treated unchanged"),
        (FORMULA, {"shift_by": 2}, mr.OptionError, "shift_by takes"),
        (FORMULA, {"first_stage": "x + z2"}, mr.OptionError, "no term with the shifted"),
        (FORMULA, {"quantiles": [10, 50]}, mr.OptionError, "between 0 and 1"),
        (FORMULA, {"quantiles": [0.5, 0.5]}, mr.OptionError, "twice"),
        (FORMULA, {"functionals": "gini"}, mr.DataError, "never negative"),
        (FORMULA, {"functionals": "varience"}, mr.OptionError, "Did you mean 'variance'"),
        (FORMULA, {"functionals": "q10-q90"}, mr.OptionError, "larger first"),
        (FORMULA, {"functionals": "mean"}, mr.OptionError, "is taken"),
        (FORMULA, {"functionals": [3]}, mr.OptionError, "functionals takes"),
        (FORMULA, {"functionals": lambda y, w: y @ w}, mr.DataError, "returned shape"),
        (FORMULA, {"functionals": np.median}, mr.OptionError, r"influence\(y, weights\)"),
        (FORMULA, {"propensity": "kernel"}, mr.OptionError, "not one of"),
        (FORMULA, {"propensity_degree": 2}, mr.OptionError, "does not apply"),
        (FORMULA, {"degree": 0}, mr.OptionError, "from 1 to 8"),
        (FORMULA, {"degree": 2, "interact": 3}, mr.OptionError, "from 0 to 2"),
        (FORMULA, {"ridge": -1}, mr.OptionError, "at least 0"),
        (FORMULA, {"bandwidth": 0}, mr.OptionError, "above 0"),
        (FORMULA, {"reps": 50}, mr.OptionError, "does not apply"),
    ],
)
def test_refusals(data, formula, options, error, text):
    with pytest.raises(error, match=text):
        mr.uqe(formula, data, **options)
