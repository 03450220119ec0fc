import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.nonparametric.kernel_regression import KernelReg

from mtereg.errors import DataError, OptionError
from mtereg.inference.sampling import Sampling
from mtereg.propensity.kernel import Kernel, fit_kernel
from mtereg.propensity.kernel.grid import (
    LEVEL_RIDGE,
    SLOPE_RIDGE,
    leave_fold_out,
    leave_one_out,
)


def brute_force(point, rows, kinds, bandwidths, treatment, weights):
    """One weighted least-squares fit; `kinds` has u (unordered), o (ordered) or c per column."""
    gaps, kernel = rows - point, weights.copy()
    for gap, kind, width in zip(gaps.T, kinds, bandwidths, strict=True):
        if kind == "c":
            kernel *= np.exp(-0.5 * (gap / width) ** 2)
        else:
            kernel *= width ** (np.abs(gap) if kind == "o" else gap != 0)
    design = np.column_stack([np.ones(len(rows)), gaps[:, [kind == "c" for kind in kinds]]])
    gram = design.T @ (design * kernel[:, None])
    gram += np.diag([LEVEL_RIDGE] + [SLOPE_RIDGE] * kinds.count("c"))
    cross = design.T @ (kernel * treatment)
    cross[0] += LEVEL_RIDGE * np.average(treatment, weights=weights)
    return np.clip(np.linalg.solve(gram, cross)[0], 0, 1)


def normal_scores(column):
    return special.ndtri((stats.rankdata(column) - 0.5) / len(column))


def binned(model):
    """The rows' coordinates after moving them to their nearest nodes."""
    pairs = zip(model.grid.axes, np.rint(model.positions).astype(int), strict=True)
    return np.column_stack([getattr(axis, "nodes", np.arange(axis.size))[k] for axis, k in pairs])


def rmse(stage, truth):
    return np.sqrt(np.mean((stage.scores - truth) ** 2))


@pytest.fixture
def mixed(draw, fit):
    """A factor, an ordered column and two continuous ones, with weights that vary by arm."""
    data = draw(250)
    factor, ordered = data.rng.integers(3, size=(2, data.n))
    values = np.column_stack([np.eye(3)[factor][:, 1:], ordered, data.z, data.rng.random(data.n)])
    weights = (1 + data.d) / (1 + data.d).mean()
    return fit("kernel", values, data.d, weights).model, weights


def test_scores_match_an_unbinned_regression_on_normal_scores(draw, fit):
    data = draw(3000)
    stage = fit("kernel", np.column_stack([data.x, np.exp(data.z)]), data.d)
    rows = np.column_stack([data.x, normal_scores(data.z)])
    settings = "uc", stage.model.bandwidths, data.d, np.ones(data.n)
    errors = [brute_force(rows[i], rows, *settings) - stage.scores[i] for i in range(300)]
    assert np.mean(np.abs(errors)) < 0.002


@pytest.mark.parametrize(("local", "kind"), [("line", "ll"), ("mean", "lc")])
@pytest.mark.parametrize("bandwidth", [None, 0.7])
def test_scores_match_statsmodels(local, kind, bandwidth, draw):
    data = draw(3000)
    settings = Kernel(bandwidth, local=local)
    stage = fit_kernel(data.z[:, None], ["z"], data.d, Sampling(data.n), settings=settings)
    scores = normal_scores(data.z)
    peer = KernelReg(data.d, scores, "c", kind, [bandwidth or stage.bandwidths["z"]], rng=0)
    assert np.mean(np.abs(peer.fit(scores[:100])[0] - stage.scores[:100])) < 0.002


def test_the_surface_is_exact_for_binned_rows(mixed):
    model, weights = mixed
    model = replace(model, bandwidths=(0.2, 0.4, 0.6, 1.1))
    surface = model.fit(Sampling(len(weights), weights)).surface
    rows = binned(model)
    settings = "uocc", model.bandwidths, model.treatment, weights
    expected = [brute_force(row, rows, *settings) for row in rows]
    assert_allclose(surface[model.grid.nearest(model.positions)].clip(0, 1), expected, atol=1e-10)


@pytest.mark.parametrize("by_fold", [False, True])
def test_the_criteria_match_refitting_without_the_row_or_its_fold(by_fold, mixed):
    model, weights = mixed
    rows, treatment, bandwidths = binned(model), model.treatment, (0.2, 0.4, 0.6, 1.1)
    folds = np.arange(len(rows)) % (4 if by_fold else len(rows))
    fits = [
        brute_force(row, rows, "uocc", bandwidths, treatment, weights * (folds != fold))
        for row, fold in zip(rows, folds, strict=True)
    ]
    arguments = model.grid, model.grid.nearest(model.positions), treatment.astype(int), weights
    criterion = leave_fold_out(*arguments, folds) if by_fold else leave_one_out(*arguments)
    expected = np.average((treatment - fits) ** 2, weights=weights)
    assert criterion(bandwidths) == pytest.approx(expected, rel=1e-7)


def test_the_search_finds_the_best_of_all_candidates(draw, fit):
    data = draw(2000)
    model = fit("kernel", data.values, data.d).model
    nodes = model.grid.nearest(model.positions)
    criterion = leave_one_out(model.grid, nodes, data.d.astype(int), np.ones(data.n))
    candidates = itertools.product(*(axis.bandwidths() for axis in model.grid.axes))
    assert criterion(model.bandwidths) == pytest.approx(min(map(criterion, candidates)), abs=1e-10)


def test_a_refit_keeps_the_bandwidths_and_weights_count_as_copies(draw, fit):
    data = draw(400)
    stage = fit("kernel", data.values, data.d)
    resample = Sampling(data.n).drawn(data.rng)
    refit = stage.refit(resample)
    rows = np.repeat(np.arange(data.n), np.rint(resample.weights).astype(int))
    copied = replace(stage.model, positions=stage.model.positions[:, rows], treatment=data.d[rows])
    assert refit.bandwidths == stage.bandwidths
    assert_allclose(refit.scores[rows], copied.fit(Sampling(data.n)).scores, atol=1e-10)


@pytest.mark.parametrize(
    "distort",
    [
        lambda z: np.exp(3 * z),
        lambda z: -np.exp(-3 * z),
        lambda z: np.where(z > 2.8, 1e12 * z, z),
        lambda z: z.round(1),
    ],
)
def test_skewness_outliers_and_ties_cost_little(distort, draw, fit):
    data = draw(10_000)
    stage = fit("kernel", np.column_stack([data.x, distort(data.z)]), data.d)
    assert rmse(stage, data.p) < 1.3 * rmse(fit("kernel", data.values, data.d), data.p) < 0.03


def test_a_mass_point_and_a_wiggle_are_followed(draw, fit):
    data = draw(20_000)
    distance = np.maximum(data.z, 0)
    truth = np.where(distance == 0, 0.2, 0.6 + 0.25 * np.sin(4 * distance))
    assert rmse(fit("kernel", distance, data.rng.random(data.n) < truth), truth) < 0.025


def test_discrete_variables_give_cell_means_and_an_irrelevant_one_is_pooled(draw, fit):
    data = draw(8000)
    region, noise = data.rng.integers(4, size=(2, data.n))
    treatment = data.rng.random(data.n) < np.array([0.2, 0.8, 0.4, 0.6])[region]
    values = np.column_stack([np.eye(4)[region][:, 1:], noise])
    stage = fit("kernel", values, treatment, names=["g[b]", "g[c]", "g[d]", "noise"])
    means = np.bincount(region, treatment) / np.bincount(region)
    assert stage.label == "kernel (16 cells)"
    assert stage.bandwidths["g"] < 0.01 < 0.3 < stage.bandwidths["noise"]
    assert rmse(stage, means[region]) < 0.005
    recoded = fit("kernel", np.column_stack([np.eye(4)[region][:, :3], -noise]), treatment)
    assert_allclose(recoded.scores, stage.scores, atol=1e-12)
    with pytest.raises(DataError, match=r"noise as discrete and has not seen the value 0\.5"):
        stage.predict(np.array([[0, 0, 1, 0.5]]))
    with pytest.raises(DataError, match="g as discrete"):
        stage.predict(np.array([[0, 1, 1, 0]]))


def test_powers_of_a_column_are_not_further_variables(draw, fit):
    data = draw()
    stage = fit("kernel", np.column_stack([data.z**2, data.z**3, data.values]), data.d)
    assert list(stage.bandwidths) == ["v2", "v3"]
    assert_allclose(stage.scores, fit("kernel", data.values, data.d).scores)


def test_cluster_shocks_are_not_mistaken_for_signal(fit):
    rng = np.random.default_rng(0)
    clusters = np.repeat(np.arange(80), 100)
    z, shock = rng.normal(size=(2, 80))[:, clusters]
    treatment = z + shock > rng.normal(size=len(z))
    truth = special.ndtr(z / np.sqrt(2))
    clustered = fit("kernel", z, treatment, clusters=clusters)
    assert rmse(clustered, truth) < 0.6 * rmse(fit("kernel", z, treatment), truth)


def test_prediction_is_flat_beyond_the_sample(draw, fit):
    data = draw()
    stage = fit("kernel", data.z, data.d)
    assert stage.predict(np.array([[1e9]])) == pytest.approx(stage.scores[data.z.argmax()])


@pytest.mark.parametrize(
    ("continuous", "binary", "message"),
    [
        (4, 0, "at most 3 continuous variables, but the first stage has 4"),
        (1, 11, "at most 1,000 combinations"),
        (3, 4, "at most 14 combinations"),
        (1, 8, "needs 5 rows on average"),
    ],
)
def test_too_many_variables_are_refused_with_alternatives(continuous, binary, message, draw, fit):
    data = draw(500)
    columns = [*data.rng.normal(size=(continuous, 500)), *data.rng.integers(2, size=(binary, 500))]
    with pytest.raises(OptionError, match=message + '.*propensity="series"'):
        fit("kernel", np.column_stack(columns), data.d)
