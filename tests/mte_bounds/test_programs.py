"""Remote ends of the ranges, and programs that fail."""

from itertools import count

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mtereg as mr
from mtereg.marginal.bounds import fit as bounds_fit
from mtereg.marginal.bounds.solvers import inversion, programs
from mtereg.marginal.bounds.solvers.restrictions import WorkingSet

FORMULA = "y ~ d | x | z"


@pytest.mark.parametrize("option", ["outcome_range", "effect_range"])
@pytest.mark.parametrize("end", [np.inf, 1e14, 1e308])
def test_a_remote_end_is_open(end, option, offers):
    model = mr.MTEBounds("y ~ d | 1 | z", offers)
    with pytest.warns(mr.IdentificationWarning, match="Unbounded"):
        remote, opened = (
            model.fit(**{"outcome_range": None, option: (-1, top)}) for top in (end, None)
        )
    assert_allclose(remote.effects(), opened.effects())
    assert ("counts as open" in str(remote.warnings)) == np.isfinite(end)


def test_a_distant_end_gives_the_bounds_of_manski(offers):
    top = 4e4  # 80,000 standard deviations
    row = mr.mte_bounds("y ~ d | 1 | z", offers, outcome_range=(0, top)).effects().loc["ATE"]
    low, high = (offers[offers["z"] == z] for z in (0, 1))
    seen = (high["y"] * high["d"]).mean() - (low["y"] * (1 - low["d"])).mean()
    expected = seen - top * low["d"].mean(), seen + top * (1 - high["d"].mean())
    assert_allclose(row[["lower", "upper"]], expected, rtol=1e-8)
    assert 1 < row["conf_high"] / row["upper"] < 1.1


def test_effects_that_must_be_remote_are_refused(offers):
    with pytest.raises(mr.OptionError, match=r"effect_range .* own units"):
        mr.mte_bounds(FORMULA, offers, outcome_range=None, effect_range=(1e12, None))


def fail(monkeypatch, calls):
    """Make the test's least squares fail at the calls with these numbers."""
    solve, numbers = inversion.least_squares, count()

    def failing(*arguments):
        if next(numbers) in calls:
            raise mr.ConvergenceError("failed")
        return solve(*arguments)

    monkeypatch.setattr(inversion, "least_squares", failing)


@pytest.mark.filterwarnings("ignore:A program did not converge")
@pytest.mark.parametrize("call", [2, 4, 6, 8, 12, 16, 20, 30])
def test_one_failed_probe_hardly_moves_the_interval(call, offers, monkeypatch):
    fit = mr.mte_bounds(FORMULA, offers, decreasing="MTE")
    expected = fit.late(0.1, 0.9).iloc[0]
    fail(monkeypatch, {call})
    found = fit.late(0.1, 0.9).iloc[0]
    assert found["conf_low"] < expected["conf_low"] + 1e-3
    assert found["conf_high"] > expected["conf_high"] - 1e-3
    assert_allclose(found, expected, atol=0.1)


@pytest.mark.parametrize(("first", "interval"), [(2, [-1, 1]), (0, [np.nan, np.nan])])
def test_the_bounds_outlive_a_test_that_always_fails(first, interval, offers, monkeypatch):
    fit = mr.mte_bounds(FORMULA, offers)
    expected = fit.late(0.1, 0.9).iloc[0, :2]
    fail(monkeypatch, range(first, 10**6))
    with pytest.warns(mr.InferenceWarning, match="did not converge, so the intervals"):
        assert_allclose(fit.late(0.1, 0.9).iloc[0], [*expected, *interval])


def test_a_fit_outlives_its_specification_test(offers, monkeypatch):
    fail(monkeypatch, {0, 1})
    fit = mr.mte_bounds(FORMULA, offers)
    assert "assumptions: not available" in str(fit)
    assert np.isfinite(fit.effects()).all(axis=None)


def test_a_failed_linear_program_leaves_the_range(offers, monkeypatch):
    monkeypatch.setattr(
        optimize, "linprog", lambda *_, **__: optimize.OptimizeResult(success=False)
    )
    with pytest.warns(mr.InferenceWarning, match="did not converge, so the bounds"):
        fit = mr.mte_bounds(FORMULA, offers)
    assert_allclose(fit.effects().loc["ATE"], [-1, 1, -1, 1])


def test_a_second_solver_stands_in_for_the_first(offers, monkeypatch):
    expected = mr.mte_bounds(FORMULA, offers, decreasing="MTE").effects()

    def cycles(*_, **__):
        raise RuntimeError("Maximum number of iterations reached.")

    monkeypatch.setattr(optimize, "nnls", cycles)
    assert_allclose(mr.mte_bounds(FORMULA, offers, decreasing="MTE").effects(), expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The data reject")
def test_weights_test_as_repeated_rows_do_that_share_a_cluster(offers):
    data = offers.assign(w=1 + offers.index % 4, row=offers.index)
    repeated = data.loc[data.index.repeat(data["w"])].reset_index(drop=True)
    requests = (data, {"weights": "w"}), (repeated, {"cluster": "row"}), (repeated, {})
    weighted, clustered, independent = (
        mr.mte_bounds(FORMULA, rows, shape="polynomial", **options).tests()["statistic"].iloc[0]
        for rows, options in requests
    )
    assert weighted == pytest.approx(clustered, rel=0.02)
    assert independent == pytest.approx(3 * weighted, rel=0.1)  # the mean of w^2 over that of w


@pytest.mark.filterwarnings("ignore::mtereg.MteregWarning")
@pytest.mark.parametrize(
    ("reading", "options"),
    [
        ({"weights": "w"}, {"decreasing": "MTE", "increasing": "Y0"}),
        ({"propensity": "probit", "cluster": "g"}, {"moments": "d*z*factor(s)"}),
        ({"subset": "z == 1 | d == 0"}, {"outcome_range": None, "effect_range": (0, None)}),
    ],
    ids=["weights", "probit and clusters", "one-sided"],
)
def test_merged_steps_give_the_results_of_all_steps(reading, options, monkeypatch):
    rng = np.random.default_rng(0)
    (s, w), z, u = rng.integers(1, 4, (2, 2000)), rng.integers(2, size=2000), rng.random(2000)
    d = u < 0.1 + 0.1 * s + 0.35 * z
    y = 1e6 + s + u + d * (2 - 2 * u) + rng.standard_normal(2000)
    data = {"y": y, "d": d, "s": s, "z": z, "w": w, "g": np.arange(2000) % 400}

    def results():
        fit = mr.mte_bounds("y ~ d | factor(s) | z", data, interact=True, **reading, **options)
        frames = [
            fit.effects(),
            fit.late(0.2, 0.9, subgroup="s > 1"),
            fit.prte(lambda p: p + 0.1),
            fit.responses([0.25, 0.7], at={"s": 2}) - 1e6,
        ]
        return np.vstack(frames), fit._fit.standard.equations.matrix.shape[1]

    merged, few = results()
    monkeypatch.setattr(bounds_fit, "with_own_steps", lambda curves, *_: curves)
    plain, many = results()
    assert few < many
    assert_allclose(merged[:, :2], plain[:, :2], atol=1e-5)
    assert_allclose(merged[:, 2:], plain[:, 2:], atol=0.02)


def test_a_program_that_starts_from_the_last_ones_restrictions_finds_its_own_minimum(offers):
    """Against a general solver with every restriction, along values that jump about."""
    problem = mr.mte_bounds(FORMULA, offers, decreasing="MTE", vcov="none")._fit.standard
    working, rng = WorkingSet(problem.restrictions), np.random.default_rng(0)
    rows, limits = problem.restrictions.every_row()
    centre, size = problem.fitted, len(problem.fitted)
    for scale in (3, 0.01, 10, 1):
        values = centre + scale * rng.normal(size=size)
        found = programs.least_squares(np.eye(size), values, working, centre, 1.0)[0]
        middle = (values + centre) / 2
        nearest = optimize.minimize(
            lambda b, middle=middle: ((b - middle) @ (b - middle), 2 * (b - middle)),
            centre,
            jac=True,
            constraints=optimize.LinearConstraint(rows, ub=limits),
            method="SLSQP",
            tol=1e-12,
        )
        assert_allclose(found, nearest.x, atol=1e-5)
