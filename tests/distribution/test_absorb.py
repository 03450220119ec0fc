"""Many small strata of the assignment, under absorb=."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtereg as mr
from benchmarks.scorecard.designs import dte_populations as populations

F = "y ~ d | x | z"
QUICK = {"absorb": "school", "types": 2, "starts": 1}


def drawn(n=3000, **options):
    return populations.schools(n, np.random.default_rng(0), **options)


def errors_from_the_truth(fit, data):
    gain = data["y1"] - data["y0"]
    return (
        (fit.params - [gain.mean(), (gain > 0).mean(), gain.var(), gain.median()]) / fit.bse
    ).abs()


@pytest.fixture(scope="module")
def pupils():
    return drawn()


@pytest.fixture(scope="module")
def absorbed(pupils):
    return mr.dte(F, pupils, **QUICK)


@pytest.mark.parametrize(("kind", "types"), [("two", 2), ("three", 3), ("normal", "continuous")])
def test_the_truth_is_found_where_schools_differ_in_everything(kind, types):
    data = drawn(kind=kind)
    fit = mr.dte(F, data, absorb="school", types=types if kind == "normal" else "auto")
    assert fit.types == types and fit.warnings == () and "school (40)" in str(fit)
    assert errors_from_the_truth(fit, data).max() < 2.5


def test_the_schools_matter_in_that_design(pupils):
    assert errors_from_the_truth(mr.dte(F, pupils, types=2, starts=1), pupils).max() > 5


@pytest.mark.parametrize("types", [2, "continuous"])
def test_the_experiments_ate_is_the_mean_of_the_schools_differences(pupils, types):
    data = pupils.head(1200).assign(w=np.random.default_rng(1).uniform(1, 3, 1200))
    sums = data.assign(wy=data["w"] * data["y"]).groupby(["d", "school"])[["wy", "w"]].sum()
    means = sums["wy"] / sums["w"]
    expected = np.average(means[1] - means[0], weights=sums["w"][0] + sums["w"][1])
    fit = mr.dte(F, data, absorb="school", types=types, weights="w")
    assert fit.experimental_ate()["estimate"].iloc[1] == pytest.approx(expected)


def test_a_schools_levels_and_the_order_of_rows_change_nothing(pupils, absorbed):
    levels = np.random.default_rng(1).normal(size=(40, 3))[pupils["school"]]
    moved = pupils.assign(**(pupils[["y", "x", "z"]] + levels), school=-pupils["school"])
    fit = mr.dte(F, moved.sample(frac=1, random_state=0), **QUICK)
    assert ((fit.params - absorbed.params) / absorbed.bse).abs().max() < 0.05


def test_the_error_of_that_ate_is_neymans():
    """Where schools have the same types and effects, nothing varies between them to inflate it."""
    data = drawn(varied=False)
    arms = data.groupby(["school", "d"])["y"]
    neyman = np.sqrt((arms.var() / arms.size()).sum()) / 40
    error = mr.dte(F, data, **QUICK).experimental_ate()["std_error"].iloc[1]
    assert error == pytest.approx(neyman, rel=0.03)


def test_covariate_cells_two_dimensions_and_clusters_combine_with_it(pupils):
    rng = np.random.default_rng(1)
    trait, noise = rng.integers(2, size=3000), 0.4 * rng.normal(size=(2, 3000))
    data = pupils.assign(
        y=pupils["y"] + 2 * trait, g=trait, x2=trait + noise[0], z2=trait + noise[1]
    )
    cells = mr.dte(F, data, covariates="g", cluster="school", vcov="analytic", **QUICK)
    crossed = mr.dte("y ~ d | x + x2 | z + z2", data, absorb="school", types=(2, 2), starts=2)
    assert max(errors_from_the_truth(fit, data).max() for fit in (cells, crossed)) < 2.5


def test_whole_numbers_keep_their_ties(pupils):
    data = marked(pupils, 10)
    tied = mr.dte(F, data, **QUICK).winners().loc["share_tied", "estimate"]
    assert tied == pytest.approx((data["y1"] == data["y0"]).mean(), abs=0.01) and tied > 0.02


def marked(pupils, scale):
    return pupils.assign(**{name: (scale * pupils[name]).round() for name in ("y", "y0", "y1")})


def test_common_marks_are_no_mass_points_but_a_ceiling_is(pupils):
    data = marked(pupils, 4)
    fit = mr.dte(F, data, **QUICK)
    assert data["y"].value_counts(normalize=True).max() > 0.06
    assert fit.warnings == () and errors_from_the_truth(fit, data).iloc[:3].max() < 2.5
    with pytest.warns(mr.IdentificationWarning, match="outcome with a mass point"):
        mr.dte(F, data.assign(y=data["y"].clip(upper=data["y"].quantile(0.88) // 1)), **QUICK)
    with pytest.warns(mr.InferenceWarning, match="whole numbers, so the strata's effects are"):
        mr.dte(F, marked(pupils, 2), **QUICK)


def test_a_factor_keeps_its_levels(pupils):
    fit = mr.dte(F, pupils.assign(z=pd.qcut(pupils["z"], 30, labels=False)), **QUICK)
    coded = pupils.assign(z=pd.qcut(pupils["z"], 30))
    assert dict(fit._facts())["Net of strata"] == "y, x, z"
    assert dict(mr.dte(F, coded, **QUICK)._facts())["Net of strata"] == "y, x"


def test_schools_with_one_arm_are_left_out(pupils):
    data = pupils.assign(d=pupils["d"].where(pupils["school"] != 3, 1))
    fit = mr.dte(F, data, **QUICK)
    assert fit.nobs == 2925 and fit.warnings == () and "the 97.5% of people in strata" in str(fit)
    assert_allclose(fit.effects(), mr.dte(F, data, subset="school != 3", **QUICK).effects())
    alone = data["school"].where(data["school"] < 35, data.index.to_numpy() + 40)
    with pytest.warns(mr.IdentificationWarning, match="15% of people are in strata where"):
        mr.dte(F, data.assign(school=alone), **QUICK)


def test_what_cannot_be_taken_out_is_flagged(pupils):
    with pytest.warns(mr.IdentificationWarning, match="outcome with a mass point"):
        mr.dte(F, drawn(floor=0.5), **QUICK)
    with pytest.warns(mr.IdentificationWarning, match="change the outcome's spread"):
        mr.dte(F, pupils.assign(y=pupils["y"] * (1 + pupils["school"] % 2 / 2)), **QUICK)
    with pytest.warns(mr.InferenceWarning, match="only about 4 controls each"):
        mr.dte(F, drawn(size=10), **QUICK)


def test_a_mass_point_is_kept_where_schools_differ_only_in_types_and_treatment():
    rng = np.random.default_rng(0)
    data = populations.sites(rng, np.arange(3000) % 40).rename(columns={"site": "school"})
    data = data.assign(d=1 * (rng.random(3000) < 0.3 + 0.01 * data["school"]))
    data[["y0", "y1"]] = data[["y0", "y1"]].clip(0.5)
    fit = mr.dte(F, data.assign(y=data["y1"].where(data["d"] == 1, data["y0"])), **QUICK)
    assert fit.warnings == () and errors_from_the_truth(fit, data).max() < 2.5


def test_requests_that_see_net_levels_say_so(pupils):
    for ask in (lambda f: f.effects_by_baseline(2), lambda f: f.given(x=(None, 0.5))):
        with pytest.warns(mr.InferenceWarning, match="net of the strata's effects"):
            ask(mr.dte(F, pupils, bins={"x": [0, 0.5, 1]}, **QUICK))


def test_dummies_for_small_schools_lead_to_absorb(pupils, absorbed):
    with pytest.raises(mr.IdentificationError) as refusal:
        mr.dte(F, pupils, covariates="factor(school)")
    model = mr.DTE(F, pupils, absorb=re.search('absorb="(.*?)"', str(refusal.value))[1])
    assert "rank test" in model.choose_types().loc[2, "chosen_by"]
    pd.testing.assert_frame_equal(model.fit(starts=1).effects(), absorbed.effects())


def test_refusals(pupils, absorbed):
    data = pupils.assign(grade=np.arange(3000) // 1500)
    with pytest.raises(mr.OptionError, match='absorb="school:grade"'):
        mr.dte(F, data, absorb="school + grade")
    with pytest.raises(mr.OptionError, match="randomised within its strata"):
        mr.dte(F, data, randomised=False, **QUICK)
    with pytest.raises(mr.IdentificationError, match="name them in cluster="):
        mr.dte(F, data.assign(d=data["school"] % 2), **QUICK)
    with pytest.raises(mr.OptionError, match="treated= does not apply"):
        absorbed.given(treated=True)
