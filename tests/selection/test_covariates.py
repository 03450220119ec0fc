"""The cross-fitted orthogonal estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import mtereg as mr
from mtereg.selection.solvers import orthogonal
from mtereg.selection.solvers.cross_fitting import cross_fit
from mtereg.selection.solvers.nuisance.sparse_fit import fit_lassos, solve_lasso

FORMULA, GRID = "y ~ d | x1 + x2", [0.2, 0.5, 0.8]
LEARNERS = (make_pipeline(PolynomialFeatures(2), LogisticRegression()), LinearRegression())


@pytest.mark.parametrize("levels", [None, 2, 7])
@pytest.mark.parametrize("nuisance", ["pooled", "lasso", LEARNERS], ids=["pooled", "lasso", "own"])
def test_bounds_reach_the_closed_form(nuisance, levels):
    grid = {None: GRID, 2: [0, 1], 7: [1 / 6, 0.5, 5 / 6]}[levels]
    data, truth = mr.simulate.selected_doses(20_000, covariates=True, levels=levels, grid=grid)
    fit = mr.lee_bounds(FORMULA, data, grid=grid, nuisance=nuisance, folds=2)
    curve = fit.curve()
    for side in ("lower", "upper"):
        assert (abs(curve[side] - truth[side](grid)) < 3 * curve[f"{side}_se"]).all()
        assert (curve[f"{side}_se"] < 0.06).all()
    assert fit.sufficient is None
    assert (
        np.isclose(fit.sufficient_doses(), np.where(data.x1 > 0, grid[0], grid[-1])).mean() > 0.97
    )


@pytest.mark.parametrize("nuisance", ["pooled", "lasso"])
def test_weights_undo_sampling_on_the_outcome_and_the_dose(nuisance):
    data, truth = mr.simulate.selected_doses(30_000, covariates=True, levels=3)
    chance = np.where(data.y > 1.2, 0.25, np.where(data.y.isna() & (data.d > 0), 0.4, 0.8))
    drawn = data.assign(w=1 / chance)[np.random.default_rng(1).random(len(data)) < chance]
    curve = mr.lee_bounds(FORMULA, drawn, weights="w", nuisance=nuisance, folds=2).curve()
    for side in ("lower", "upper"):
        assert (abs(curve[side] - truth[side](curve.index)) < 3 * curve[f"{side}_se"]).all()
        assert (curve[f"{side}_se"] < 0.05).all()


def test_individual_rule_is_the_moment_printed_by_lee_and_liu(adjusted):
    fit = mr.lee_bounds(FORMULA, adjusted, grid=GRID, sufficient="individual")
    solver, inference = fit._estimator.solver, fit._estimator.inference
    crossed = cross_fit(solver._by_fold, fit._fit.windows, solver.models, inference)
    moments, shares = [], []
    for block in crossed.blocks():
        y, s = crossed.sample.outcome[block.rows], crossed.sample.selected[block.rows]
        rows, own = np.arange(len(y)), block.rate.argmin(axis=1)
        share = block.rate[rows, own]
        tails = block.tails(1 - share[:, None] / block.rate)
        rate, v, v_own = block.rate[:, 2], block.riesz[:, 2], block.riesz[rows, own]
        p, cut, mean = share / rate, tails.cuts[1][:, 2], tails.mean[:, 2]
        rho, kept = cut + tails.excess[1][:, 2] / p, y >= cut
        correction = cut * (v_own * (s - share) - v * p * (s - rate) + v * s * (p - kept))
        trimmed = v * s * y * kept + correction + (1 - v) * rho * share
        moments.append(np.where(own == 2, v * s * y + (1 - v) * mean * rate, trimmed))
        shares.append(v_own * (s - share) + share)
    moment, share = np.concatenate(moments), np.concatenate(shares)
    upper = moment.mean() / share.mean()
    error = np.std(moment - upper * share) / share.mean() / np.sqrt(len(share))
    assert_allclose(fit.curve().loc[0.8, ["upper", "upper_se"]], [upper, error])


@pytest.mark.parametrize("nuisance", ["pooled", "lasso"])
def test_a_tied_outcome_matches_bounds_found_cell_by_cell(nuisance):
    data = mr.simulate.selected_doses(20_000, covariates=True, levels=2, strength=0.8).data
    data["y"] = (data.y > 1).astype(float).where(data.y.notna())
    cells = [mr.lee_bounds("y ~ d", cell) for _, cell in data.groupby("x1")]
    expected = np.average(
        [cell.curve()[["lower", "upper"]] for cell in cells],
        axis=0,
        weights=[cell.always_observed_share * cell.nobs for cell in cells],
    )
    curve = mr.lee_bounds("y ~ d | x1", data, nuisance=nuisance).curve()
    assert_allclose(curve[["lower", "upper"]], expected, atol=0.005)


def test_sets_give_the_papers_conservative_bounds():
    data = mr.simulate.selected_doses(30_000, covariates=True, levels=2, strength=0.5).data
    data["y"] += 6
    least, most, lower, upper = [], [], [], []
    for _, cell in data.groupby("x1"):
        fit = mr.lee_bounds("y ~ d", cell, sufficient="all")
        curve, weight = fit.curve(), len(cell) / len(data)
        least.append(weight * fit.always_observed_share)
        most.append(weight * curve.selection_rate.min())
        lower.append(curve.lower * least[-1])
        upper.append(curve.upper * most[-1])
    with pytest.warns(mr.IdentificationWarning, match="not sharp"):
        fit = mr.lee_bounds("y ~ d | x1", data, sufficient=[0, 1])
    assert_allclose(fit.curve().lower, sum(lower) / sum(most), rtol=3e-3)
    assert_allclose(fit.curve().upper, sum(upper) / sum(least), rtol=3e-3)
    negative = mr.lee_bounds("y ~ d | x1", data.assign(y=data.y - 50), sufficient="all").curve()
    sharp = mr.lee_bounds("y ~ d | x1", data.assign(y=data.y - 50)).curve()
    assert ((negative.lower < sharp.lower) & (sharp.upper < negative.upper)).all()


@pytest.mark.parametrize(("sufficient", "nuisance"), [(None, "pooled"), ("all", "lasso")])
def test_errors_agree_with_the_bootstrap(sufficient, nuisance):
    data = mr.simulate.selected_doses(2500, covariates=True, levels=2, strength=0.8).data
    data["w"] = np.random.default_rng(0).uniform(0.5, 1.5, len(data))
    model = mr.LeeBounds(FORMULA, data, weights="w")
    options = {"sufficient": sufficient, "nuisance": nuisance, "folds": 2}
    analytic, drawn = model.fit(**options), model.fit(vcov="bootstrap", reps=70, **options)
    assert_allclose(drawn.params, analytic.params)
    assert_allclose(drawn.bse, analytic.bse, rtol=0.25)
    assert_allclose(drawn.naive_curves().std_error, analytic.naive_curves().std_error, rtol=0.25)


@pytest.mark.parametrize("design", [{"weights": "w"}, {"cluster": "site"}])
def test_the_lassos_bootstrap_agrees_with_its_formula(adjusted, design):
    model = mr.LeeBounds(FORMULA, adjusted, **design)
    options = {"grid": GRID, "nuisance": "lasso", "folds": 2}
    drawn = model.fit(vcov="bootstrap", reps=400, **options)
    assert_allclose(drawn.bse, model.fit(vcov="analytic", **options).bse, rtol=0.15)


def test_the_lassos_weights_stay_moderate_in_narrow_windows():
    """The dose is normal with a mean that is linear in four covariates, each of them faint."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((1500, 6)), columns=[*"abcegy"])
    data["d"] = 0.12 * data[[*"abce"]].sum(axis=1) + rng.standard_normal(1500)
    data["y"] = data.y.where(rng.random(1500) < 0.7)
    options = {"grid": [-0.8, -0.4, 0, 0.4, 0.8], "bandwidth": 0.1, "nuisance": "lasso", "folds": 2}
    overlap = mr.lee_bounds("y ~ d | a + b + c + e + g", data, **options).overlap()
    assert overlap.unsupported.max() == 0
    assert (overlap.effective_rows > 0.7 * overlap.rows).all()  # the kernel alone leaves 5 / 6


def test_a_share_above_one_is_called_impossible():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(1000)
    d = 1 * (rng.random(1000) < np.where(x > 0, 0.9, 0.1))
    data = {"y": np.where(rng.random(1000) < 0.95, x, np.nan), "d": d, "x": x}
    blind = {"selection": DummyClassifier(strategy="uniform")}
    blind["treatment"] = DummyClassifier(strategy="stratified")
    with pytest.warns(mr.IdentificationWarning, match="which is impossible"):
        fit = mr.lee_bounds("y ~ d | x", data, nuisance=blind, folds=2)
    assert fit.always_observed_share > 1
    assert not any("from zero" in note for note in fit.warnings)


def test_clusters_stay_in_one_fold_and_count_once(adjusted):
    copies = pd.concat([adjusted] * 3)
    options = {"grid": GRID, "bandwidth": 0.15}
    fit = mr.lee_bounds(FORMULA, copies, cluster=copies.index.to_numpy(), **options)
    sample = fit._estimator.sample
    assert pd.Series(sample.folds).groupby(sample.sampling.clusters).nunique().max() == 1
    assert_allclose(fit.bse, mr.lee_bounds(FORMULA, adjusted, **options).bse, rtol=0.15)


def test_confounding_is_removed_and_poor_overlap_is_flagged():
    rng = np.random.default_rng(0)
    x, shock, error = rng.standard_normal((3, 10_000))
    d = x + shock
    data = {"y": np.where(rng.random(10_000) < 0.8, d + 2 * x + error, np.nan), "d": d, "x": x}
    with pytest.warns(mr.ExtrapolationWarning, match="Overlap is poor at dose 2.5"):
        fit = mr.lee_bounds("y ~ d | x", data, grid=[-0.5, 0.5, 2.5])
    naive = fit.naive_curves([-0.5, 0.5])
    assert_allclose(naive.loc["selected", "estimate"], [-0.5, 0.5], atol=0.15)
    assert_allclose(naive.loc["zero_filled", "estimate"], [-0.4, 0.4], atol=0.15)
    overlap = fit.overlap()
    assert overlap.unsupported[2.5] > 0.2 > 0.05 > overlap.unsupported[0.5]
    assert (overlap.effective_rows < overlap.rows).all()


def test_weak_selection_crosses_under_the_papers_rule_but_not_the_default():
    crossed = {"individual": 0, "auto": 0}
    for seed in range(6):
        data = mr.simulate.selected_doses(
            1500, covariates=True, strength=0, noise=3, seed=seed
        ).data
        model = mr.LeeBounds(FORMULA + " + x3 + x4 + x5", data)
        fits = {rule: model.fit(grid=7, sufficient=rule, folds=2) for rule in (*crossed, "common")}
        for rule in crossed:
            crossed[rule] += len(fits[rule].crossed)
        shares = {rule: fit.always_observed_share for rule, fit in fits.items()}
        assert shares["auto"] <= min(shares.values()) + 1e-12
        assert len(fits["common"].sufficient) == 1
    assert crossed["auto"] == 0
    assert crossed["individual"] > 10


def test_crossed_bounds_are_shown_and_flagged():
    data = mr.simulate.selected_doses(1500, covariates=True, strength=0).data
    with pytest.warns(mr.IdentificationWarning, match="lower bound exceeds the upper"):
        fit = mr.lee_bounds(FORMULA, data, grid=7, sufficient="individual")
    rows = fit.curve(fit.crossed)
    assert (rows.lower > rows.upper).all()
    assert (rows.conf_low <= rows.upper - 1.959 * rows.upper_se).all()
    assert (rows.conf_high >= rows.lower + 1.959 * rows.lower_se).all()
    assert "Bounds cross" in [text.get_text() for text in fit.plot().get_legend().get_texts()]
    assert "crossed" in str(mr.table([fit]))


def test_job_corps_bounds_do_not_cross(job_corps):
    fit = mr.lee_bounds(
        "weeks_employed_pct ~ hours | " + " + ".join(job_corps.columns[2:]),
        job_corps,
        selected="weeks_employed_pct > 0",
        grid=np.linspace(40, 2400, 100),
        folds=2,
    )
    assert fit.crossed == ()
    assert 0.6 < fit.always_observed_share <= fit.curve().selection_rate.min()


def test_streaming_gives_the_same_numbers(adjusted, monkeypatch):
    stored = mr.lee_bounds(FORMULA, adjusted, grid=GRID, cluster="site").curve()
    monkeypatch.setattr(orthogonal, "_CACHED_CELLS", 0)
    assert_allclose(mr.lee_bounds(FORMULA, adjusted, grid=GRID, cluster="site").curve(), stored)


def test_random_learners_are_seeded_and_left_unfitted(adjusted):
    forest = RandomForestRegressor(5, min_samples_leaf=20)
    model = mr.LeeBounds(FORMULA, adjusted, weights="w")
    first, again, other = (
        model.fit(grid=GRID, folds=2, nuisance={"outcome": forest}, seed=seed) for seed in (0, 0, 1)
    )
    assert first.curve().equals(again.curve())
    assert not first.curve().equals(other.curve())
    assert not hasattr(forest, "estimators_")
    assert "RandomForestRegressor" in str(first)


@pytest.mark.parametrize("logistic", [True, False])
def test_lasso_meets_its_optimality_conditions(logistic):
    rng = np.random.default_rng(0)
    x, weights = rng.standard_normal((400, 12)), rng.uniform(0.2, 1, 400)
    x[:, 1] += x[:, 0]
    target = (x[:, 0] + x[:, 1] - x[:, 2] > rng.logistic(size=400)).astype(float)
    design, penalty = np.column_stack([np.ones(400), x]), rng.uniform(4, 9, 12)
    coefficients, _ = solve_lasso(design, target, weights, penalty, np.zeros(13), logistic)
    index = design @ coefficients
    score = weights * (target - (special.expit(index) if logistic else index)) @ design
    active = coefficients[1:] != 0
    assert 3 <= active.sum() < 12
    assert_allclose(score[1:][active], (penalty * np.sign(coefficients[1:]))[active], atol=0.02)
    assert (abs(score[1:][~active]) <= penalty[~active]).all()
    targets = np.column_stack([target, rng.random(400) < 0.5, np.ones(400)])
    slopes = fit_lassos(x, targets, weights, 3.5, logistic)[1:]
    assert list(slopes.any(axis=0)) == [True, False, False]


@pytest.mark.parametrize("logistic", [True, False])
def test_the_lasso_leaves_no_shrinkage_in_the_slopes_that_it_keeps(logistic):
    rng = np.random.default_rng(0)
    x, weights = rng.standard_normal((600, 8)), rng.uniform(0.2, 1, 600)
    target = (x[:, 0] - x[:, 1] > rng.logistic(size=600)).astype(float)
    slopes = fit_lassos(x, target[:, None], weights, 3.5, logistic)[1:, 0]
    oracle = LogisticRegression(C=1e9) if logistic else LinearRegression()
    expected = oracle.fit(x[:, :2], target, sample_weight=weights).coef_.ravel()
    assert_allclose(slopes, np.append(expected, np.zeros(6)), rtol=0.01)
