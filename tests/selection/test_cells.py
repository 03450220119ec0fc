"""Bounds within cells, against linear programs and the estimator without covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mtereg as mr

FORMULA = "y ~ d | g"


def tied(seed, n=900, arms=3):
    """Selection rises with the arm in some cells and falls in others."""
    rng = np.random.default_rng(seed)
    g, e = rng.integers(4, size=n), rng.normal(size=n)
    d = rng.binomial(arms - 1, 0.35 + 0.1 * g)
    y = np.round(0.5 * d + g + 1.5 * e)
    seen = rng.random(n) < 0.85 + 0.15 * (d / (arms - 1) - 0.5) * np.where(g % 2, 1, -1)
    columns = {"y": np.where(seen, y, np.nan), "d": d, "g": np.array(list("abcd"))[g]}
    return pd.DataFrame(columns | {"w": rng.uniform(0.2, 3, n), "site": rng.integers(60, size=n)})


def linear_program(data, arm, members, sign):
    """The extreme mean over each row's always-observed mass, after Charnes and Cooper."""
    data = data.assign(seen=data.y.notna() * data.w)
    totals = data.pivot_table(["w", "seen"], "g", "d", "sum")
    rates, masses = totals["seen"] / totals["w"], totals["w"].sum(axis=1) / data.w.sum()
    most = least = rates.min(axis=1)
    if members is not None:
        least = (rates[members].sum(axis=1) - len(members) + 1).clip(0)
    rows = data[(data.d == arm) & data.y.notna()]
    caps = rows.w * rows.g.map(masses / totals["w"][arm])
    inside = (masses.index.to_numpy()[:, None] == rows.g.to_numpy()).astype(float)
    limits = np.vstack(
        [
            np.column_stack([np.eye(len(rows)), -caps]),
            np.column_stack([inside, -masses * np.maximum(most, least)]),
            np.column_stack([-inside, masses * least]),
        ]
    )
    total = [np.append(np.ones(len(rows)), 0)]
    cost = sign * np.append(rows.y, 0)
    return sign * optimize.linprog(cost, limits, np.zeros(len(limits)), total, [1]).fun


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("members", [None, [0, 1, 2]])
def test_bounds_solve_the_linear_program_on_tied_weighted_data(seed, members):
    data = tied(seed)
    fit = mr.lee_bounds(FORMULA, data, weights="w", nuisance="cells", sufficient=members)
    expected = [[linear_program(data, arm, members, sign) for sign in (1, -1)] for arm in range(3)]
    assert_allclose(fit.curve()[["lower", "upper"]], expected, atol=1e-9)


@pytest.mark.parametrize("sufficient", [None, 1, "all"])
def test_identical_cells_give_the_fit_without_covariates(sufficient):
    data = tied(0, arms=2)
    data["y"] += np.random.default_rng(0).normal(size=len(data))
    twice = pd.concat([data.assign(g="a"), data.assign(g="b")])
    options = {"weights": "w", "sufficient": sufficient}
    plain = mr.lee_bounds("y ~ d", twice, **options)
    cells = mr.lee_bounds(FORMULA, twice, nuisance="cells", **options)
    assert_allclose(cells.curve(), plain.curve())
    assert_allclose(cells.cov_params(), plain.cov_params(), atol=1e-12)
    assert_allclose(cells.naive_curves(), plain.naive_curves())


@pytest.mark.parametrize("options", [{}, {"sufficient": "all"}, {"grid": [0, 2]}])
def test_errors_agree_with_the_bootstrap(options):
    data = tied(1, 6000, 3 if "grid" in options else 2)
    data["y"] += np.random.default_rng(0).normal(size=len(data))
    model = mr.LeeBounds(FORMULA, data, weights="w")
    analytic = model.fit(nuisance="cells", **options)
    drawn = model.fit(nuisance="cells", vcov="bootstrap", reps=400, **options)
    assert_allclose(drawn.bse, analytic.bse, rtol=0.13)
    assert_allclose(drawn.naive_curves().std_error, analytic.naive_curves().std_error, rtol=0.13)


def test_each_cell_has_its_own_sufficient_arm():
    data = tied(2, 6000, 2).sample(frac=1, random_state=0)
    fit = mr.lee_bounds(FORMULA, data, nuisance="cells")
    assert fit.sufficient_doses().equals(data.g.isin(["a", "c"]).astype(float))
    with pytest.warns(mr.IdentificationWarning, match="reject that dose .* where g = "):
        mr.lee_bounds(FORMULA, data, nuisance="cells", sufficient="common")


def test_well_filled_cells_are_the_default_and_ignore_the_seed():
    data = tied(3, 3000, 2)
    fit = mr.lee_bounds(FORMULA, data, seed=5)
    assert "Trimming within 4 cells" in str(fit)
    assert fit.effects().equals(mr.lee_bounds(FORMULA, data, nuisance="cells").effects())
    assert "pooled" in str(mr.lee_bounds(FORMULA, data.head(150)))
    assert "pooled" in str(mr.lee_bounds(FORMULA, data, folds=2))


def test_small_cells_that_narrow_the_bounds_are_flagged():
    rng = np.random.default_rng(0)
    g, d, e = np.arange(6000) // 60, np.arange(6000) % 2, rng.normal(size=6000)
    data = {"y": np.where(e < 1.5 * d, e, np.nan), "d": d, "g": g}
    with pytest.warns(mr.InferenceWarning, match="100 cells are so small"):
        row = mr.lee_bounds("y ~ d | factor(g)", data, nuisance="cells").effect(0, 1)
    assert row.lower - row.conf_low > 2.5 * row.lower_se
    assert row.conf_low < 0 < row.lower
    assert mr.lee_bounds("y ~ d | factor(g % 5)", data, nuisance="cells").warnings == ()


def test_pairs_of_clusters_are_flagged():
    site = np.arange(4000) // 100
    data = tied(0, 4000).assign(site=site, d=site % 2, g=site // 2)
    with pytest.warns(mr.InferenceWarning, match="hold so few clusters"):
        mr.lee_bounds("y ~ d | factor(g)", data, nuisance="cells", cluster="site")


def test_what_cells_cannot_serve_is_refused(adjusted):
    data = tied(0)
    lacking = data.assign(y=data.y.where((data.g != "c") | (data.d != 1)))
    for formula, frame, options, error, message in [
        (FORMULA, lacking, {}, mr.DataError, "1 of 4 cells .* arm 1 where g = c"),
        ("y ~ d | w", data, {}, mr.DataError, "Cut continuous covariates"),
        ("y ~ d | x1", adjusted, {}, mr.OptionError, "binary or multivalued"),
        (FORMULA, data, {"folds": 2}, mr.OptionError, "splits no sample"),
        (FORMULA, data, {"n_jobs": 2}, mr.OptionError, "does not apply"),
    ]:
        with pytest.raises(error, match=message):
            mr.lee_bounds(formula, frame, nuisance="cells", **options)
