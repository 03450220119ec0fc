"""What must not change the numbers."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtereg as mr

GRID = np.array([0.2, 0.5, 0.8])
BOUNDS = ["lower", "upper", "conf_low", "conf_high"]


@pytest.fixture(
    params=[
        ("y ~ d", {}),
        ("y ~ d", {"bandwidth": "plug-in", "folds": 3}),
        ("y ~ d | x1 + x2", {"folds": 2}),
        ("y ~ d | x1 + x2", {"folds": 2, "nuisance": "lasso"}),
    ],
    ids=["trimming", "plug-in", "pooled", "lasso"],
)
def run(request):
    formula, options = request.param
    return lambda data, **more: mr.lee_bounds(formula, data, **({"grid": GRID} | options | more))


def test_row_order_and_the_users_frame(run, adjusted):
    shuffled = adjusted.sample(frac=1, random_state=0)
    before = shuffled.copy()
    first, second = (run(data, weights="w", cluster="site") for data in (adjusted, shuffled))
    assert_allclose(second.curve(), first.curve(), rtol=1e-8)
    assert second.sufficient_doses().sort_index().equals(first.sufficient_doses())
    pd.testing.assert_frame_equal(shuffled, before)


def test_units_and_the_scale_of_weights(run, adjusted):
    data = adjusted
    moved = data.assign(y=1e3 * data.y + 1e6, d=40 * data.d + 1990, x2=data.x2 / 1e4, w=data.w * 7)
    curve = run(moved, weights="w", grid=40 * GRID + 1990).curve()
    assert_allclose((curve[BOUNDS] - 1e6) / 1e3, run(data, weights="w").curve()[BOUNDS], atol=1e-5)


def test_pickling_and_points_off_the_grid(run, adjusted):
    fit = run(adjusted)
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy) == str(fit)
    curve = copy.curve([0.65, 0.5, 0.35])
    assert list(curve.index) == [0.65, 0.5, 0.35]
    assert_allclose(curve.loc[0.5], fit.curve().loc[0.5], atol=1e-4)
    assert curve.lower[0.35] < curve.lower[0.65]


def test_a_point_off_the_grid_gets_the_bounds_it_would_have_on_it(plain):
    coarse, fine = (mr.lee_bounds("y ~ d", plain, grid=grid) for grid in ([0.2, 0.8], GRID))
    assert_allclose(coarse.curve(GRID), fine.curve())
    assert_allclose(coarse.effect(0.5, 0.8), fine.effect(0.5, 0.8))


def test_integer_weights_are_repeated_rows(plain):
    repeated = plain.loc[plain.index.repeat(plain.w)]
    weighted = mr.lee_bounds("y ~ d", plain, weights="w", bandwidth=0.1).curve()
    copies = mr.lee_bounds("y ~ d", repeated, cluster=repeated.index.to_numpy(), bandwidth=0.1)
    assert_allclose(copies.curve().index, weighted.index)
    assert_allclose(copies.curve()[["lower", "upper"]], weighted[["lower", "upper"]])
    assert_allclose(copies.curve().lower_se, weighted.lower_se * np.sqrt(1500 / 1499))


def test_negating_the_outcome_swaps_the_bounds(plain):
    curve, negated = (mr.lee_bounds("y ~ d", d).curve() for d in (plain, plain.assign(y=-plain.y)))
    assert_allclose(-negated[["upper", "conf_high"]], curve[["lower", "conf_low"]])


def test_workers_change_nothing(adjusted):
    model = mr.LeeBounds("y ~ d | x1 + x2", adjusted)
    options = {"grid": GRID, "folds": 2, "vcov": "bootstrap", "reps": 4}
    with joblib.parallel_config(backend="threading"):
        spread = model.fit(n_jobs=2, **options)
    assert spread.curve().equals(model.fit(n_jobs=1, **options).curve())


def test_every_way_to_say_who_is_selected(plain):
    expected = mr.lee_bounds("y ~ d", plain).curve()
    seen = plain.y.notna()
    coded = plain.assign(y=plain.y.fillna(-99), seen=seen, wage=np.exp(plain.y).fillna(0))
    for formula, selected in [
        ("y ~ d", "y > -99"),
        ("y ~ d | 1", "seen"),
        ("y ~ d", seen.to_numpy()),
        ("log(wage) ~ d", "wage > 0"),
    ]:
        assert_allclose(mr.lee_bounds(formula, coded, selected=selected).curve(), expected)
    unknown = plain.assign(employed=np.where(seen, 1, np.nan))
    assert_allclose(mr.lee_bounds("y ~ d", unknown, selected="employed").curve(), expected)
    with pytest.raises(mr.DataError, match="wherever the outcome is recorded"):
        mr.lee_bounds("y ~ d", unknown.fillna({"y": 0}), selected="employed")
    with pytest.warns(mr.DataWarning, match="count as not selected"):
        fit = mr.lee_bounds("y ~ d", plain, selected=np.ones(len(plain)))
    assert fit.nobs == len(plain)
    assert_allclose(fit.curve(), expected)


def test_a_condition_on_a_missing_outcome_means_not_selected(plain):
    fit = mr.lee_bounds("y ~ d", plain, selected="y > 0", missing="raise")
    assert_allclose(
        fit.curve(), mr.lee_bounds("y ~ d", plain.assign(y=plain.y[plain.y > 0])).curve()
    )


@pytest.mark.parametrize("formula", ["y ~ d", "y ~ d | x1 + x2"])
def test_without_selection_the_bounds_are_the_mean(adjusted, formula):
    with pytest.warns(mr.DataWarning, match="observed in every row"):
        fit = mr.lee_bounds(formula, adjusted.dropna(), grid=GRID)
    assert fit.always_observed_share == pytest.approx(1)
    for side in ("lower", "upper"):
        assert_allclose(fit.curve()[side], fit.naive_curves().loc["selected", "estimate"])
