"""Bounds for always-observed compliers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtereg as mr

FORMULA = "y ~ d | 1 | z"


def offers(n=4000, seed=0, compliers=0.6):
    rng = np.random.default_rng(seed)
    z, u, e = rng.random(n) < 0.4, rng.random(n), rng.normal(size=n)
    never, always = (u > compliers) & (u < 0.85), u > 0.85
    d = 1 * (always | (z & ~never))
    y = np.where(e <= 0.5 + 0.4 * d, always - 0.5 * never + 0.5 * d + e, np.nan)
    return pd.DataFrame({"y": y, "d": d, "z": 1 * z, "w": rng.uniform(0.5, 2, n)})


def test_large_samples_reach_the_closed_form():
    fit = mr.lee_bounds(FORMULA, offers(300_000))
    assert_allclose(fit.effects().loc["LATE", ["lower", "upper"]], [0.5, 0.921], atol=0.03)
    assert_allclose(fit.curve().selection_rate, [0.6915, 0.8159], atol=0.01)
    assert fit.warnings == ()


@pytest.mark.parametrize("sufficient", [None, 1, "all"])
def test_full_compliance_gives_lees_bounds(sufficient):
    data = offers().assign(z=lambda frame: frame.d)
    plain, compliers = (
        mr.lee_bounds(formula, data, weights="w", sufficient=sufficient)
        for formula in ("y ~ d", FORMULA)
    )
    assert_allclose(compliers.curve(), plain.curve())
    assert_allclose(compliers.cov_params(), plain.cov_params(), atol=1e-12)
    assert_allclose(compliers.worst_case(-9, 9), plain.worst_case(-9, 9))


def test_tied_compliers_are_recovered_exactly_when_the_other_types_cancel():
    compliers = offers(500).assign(y=lambda frame: frame.y.round(), w=1.0)
    compliers["w"] /= compliers.groupby("d").w.transform("sum")
    others = offers(200, 1).assign(y=lambda frame: (3 * frame.y).round(), w=0.004)
    data = pd.concat([compliers.assign(z=compliers.d), others.assign(z=0), others.assign(z=1)])
    columns = ["lower", "upper", "selection_rate"]
    expected = mr.lee_bounds("y ~ d", compliers).curve()[columns]
    assert_allclose(mr.lee_bounds(FORMULA, data, weights="w").curve()[columns], expected)


def test_no_selection_gives_the_wald_estimate():
    data = offers().fillna(0.3)
    means = data.groupby("z").mean().diff().iloc[1]
    with pytest.warns(mr.DataWarning, match="observed in every row"):
        row = mr.lee_bounds(FORMULA, data).effect(0, 1)
    assert_allclose(row[["lower", "upper"]], means.y / means.d)


@pytest.mark.parametrize("sufficient", [None, "all"])
def test_errors_agree_with_the_bootstrap(sufficient):
    model = mr.LeeBounds(FORMULA, offers(10_000), weights="w")
    analytic = model.fit(sufficient=sufficient)
    drawn = model.fit(sufficient=sufficient, vcov="bootstrap", reps=400)
    assert_allclose(drawn.bse, analytic.bse, rtol=0.12)
    assert_allclose(drawn.naive_curves().std_error, analytic.naive_curves().std_error, rtol=0.12)


def test_a_tail_of_negative_mass_does_not_make_the_bounds_cross():
    data = offers(1000)
    rich = data.index[(data.z == 0) & (data.d == 1) & data.y.notna()][0]  # an always-taker
    data.loc[rich, "y"] = 300
    for sign, side in ((1, "lower"), (-1, "upper")):
        fit = mr.lee_bounds(FORMULA, data.assign(y=sign * data.y))
        row, mean = fit.curve().loc[1], fit.naive_curves().loc["selected", 1]
        assert fit.crossed == ()
        assert_allclose(row[[side, f"{side}_se"]], mean[["estimate", "std_error"]])


def test_codings_units_and_order_change_nothing():
    data = offers()
    fit = mr.lee_bounds(FORMULA, data)
    other = data.assign(z=data.z.map({0: "waiting", 1: "invited"}), y=1e6 - 10 * data.y)
    flipped = mr.lee_bounds(FORMULA, other.sample(frac=1, random_state=0), treated=0)
    assert_allclose(flipped.effects() / 10, fit.effects())
    assert "of compliers always observed" in str(pickle.loads(pickle.dumps(fit)))


def test_doubtful_instruments_are_flagged():
    with pytest.warns(mr.IdentificationWarning, match="instrument is weak"):
        mr.lee_bounds(FORMULA, offers(compliers=0.03, seed=2))
    data = offers()
    chased = data.assign(y=data.y.where((data.z == 1) | (data.d == 0) | (data.index % 5 == 0)))
    with pytest.warns(mr.IdentificationWarning, match="when treated, which is impossible"):
        mr.lee_bounds(FORMULA, chased.assign(y=chased.y.fillna(data.z.where(data.z == 1))))


def test_other_designs_are_refused():
    data = offers().assign(three=np.arange(4000) % 3)
    hidden = data.assign(y=data.y.where((data.z == 0) | (data.d == 0)))
    for formula, frame, options, error, message in [
        ("y ~ three | 1 | z", data, {}, mr.DataError, "must take two values"),
        ("y ~ d | 1 | three", data, {}, mr.DataError, "'three' is not"),
        ("y ~ d | 1 | z + w", data, {}, mr.DataError, "one instrument with two values"),
        ("y ~ d | w | z", data, {"sufficient": "individual"}, mr.OptionError, "does not apply"),
        (FORMULA, hidden, {}, mr.IdentificationError, "none are always observed"),
        (FORMULA, data, {"folds": 2}, mr.OptionError, "does not apply"),
        (FORMULA, data, {"nuisance": "cells"}, mr.OptionError, "does not apply"),
    ]:
        with pytest.raises(error, match=message):
            mr.lee_bounds(formula, frame, **options)


def test_the_generator_states_the_compliers_truth():
    data, truth = mr.simulate.selected_doses(200_000, levels=2, compliers=0.5)
    curve = mr.lee_bounds(FORMULA, data).curve()
    for column in ("lower", "upper", "selection_rate"):
        assert_allclose(curve[column], truth[column]([0, 1]), atol=0.04)
    with pytest.raises(mr.OptionError, match="needs levels=2"):
        mr.simulate.selected_doses(compliers=0.5)
