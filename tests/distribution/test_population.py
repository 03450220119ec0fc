"""On a population that satisfies the model, every estimate must equal its closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mtereg as mr

POINTS = [-2, -0.2, 0, 0.2, 0.25, 1]


@pytest.fixture(scope="module", params=["nmf", "evd"])
def exact(request, population):
    frame = population["frame"]
    return mr.dte("y ~ d | x | z", frame, types=3, weights="w", method=request.param)


@pytest.fixture(scope="module")
def law(population):
    return population["joint"], (population["y1"] - population["y0"]).round(9)


def test_cdf_counts_ties_that_rounding_would_split(exact, law):
    joint, effect = law
    truth = [joint[effect <= point].sum() for point in POINTS]
    assert_allclose(exact.curve(POINTS)["estimate"], truth, atol=1e-9)
    assert_allclose(exact.curve(POINTS, rearranged=True)["estimate"], truth, atol=1e-9)
    assert_allclose(exact.curve().index, np.unique(effect), atol=1e-12)


def test_moments_and_shares(exact, law):
    joint, effect = law
    mean = (joint * effect).sum()
    variance = (joint * (effect - mean) ** 2).sum()
    assert_allclose(exact.params.iloc[:3], [mean, joint[effect > 0].sum(), variance], atol=1e-9)
    assert_allclose(exact.adjusted_ate([0, 3])["estimate"], [mean, mean - 1.5 * variance])
    sides = [joint[side].sum() for side in (effect > 0.2, effect == 0.2, effect < 0.2)]
    assert_allclose(exact.winners(0.2)["estimate"], sides)
    assert f"Tied: {joint[effect == 0].sum():.1%}" in str(exact)


def test_quantiles_land_on_mass_points(exact, law):
    joint, effect = law
    levels = [0.03, 0.2, 0.5, 0.7, 0.95]
    truth = [min(e for e in effect.flat if joint[effect <= e].sum() >= p) for p in levels]
    assert_allclose(exact.quantiles(levels)["estimate"], truth, atol=1e-12)


def test_effects_by_baseline(exact, law):
    joint, effect = law
    gains, mass = (joint * effect).sum(axis=1), joint.sum(axis=1)
    truth = [gains[rows].sum() / mass[rows].sum() for rows in ([0], [1, 2], [3])]
    assert_allclose(exact.effects_by_baseline(cuts=[0, 0.3])["estimate"], truth)
    # The masses are whole percentages, so the population is 100 people in order of Y(0).
    people = np.repeat(gains / mass, (100 * mass).round().astype(int))
    groups = exact.effects_by_baseline(5)
    assert_allclose(groups["estimate"], people.reshape(5, -1).mean(axis=1))
    assert list(groups["baseline_high"]) == [0, 0.1, 0.3, 1, 1]


def test_mean_of_a_function_takes_the_treated_outcome_first(exact, population):
    def ratio(y1, y0):
        return y1 / (1 + y0)

    truth = (population["joint"] * ratio(population["y1"], population["y0"])).sum()
    assert exact.mean(ratio).loc["ratio", "estimate"] == pytest.approx(truth)


def test_types_come_in_order_with_their_distributions(exact, population):
    assert_allclose(exact.shares, population["shares"])
    for name, truth in population["laws"].items():
        found = exact.type_distributions().xs(name)
        assert_allclose(found.T, truth, atol=1e-6)
    values = population["y1"][0]
    effects = (population["laws"]["y1"] - population["laws"]["y0"]) @ values
    assert_allclose(exact.type_effects()["estimate"].xs("effect", level=1), effects)
    assert exact.tests()["statistic"].iloc[0] < 1e-8


def test_makarov_bounds_are_those_of_a_linear_program(exact, population, law):
    margins = population["frame"].groupby(["d", "y"])["w"].sum().unstack()
    totals = margins.div(margins.sum(axis=1), axis=0).to_numpy().ravel()
    sums = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])
    bounds = exact.bounds(POINTS)
    for point in POINTS:
        event = (law[1] <= point).ravel() * 1.0
        ends = [s * optimize.linprog(s * event, A_eq=sums, b_eq=totals).fun for s in (1, -1)]
        assert_allclose(bounds.loc[point, ["lower", "upper"]], ends, atol=1e-9)


def test_errors_are_those_of_the_numerical_delta_method(population):
    """Each row's influence counts in the total of one of twelve random clusters."""

    def estimates(frame):
        options = {"weights": "w", "cluster": "part", "vcov": "analytic"}
        fit = mr.dte("y ~ d | x | z", frame, types=3, method="evd", **options)
        parts = [
            fit.effects().iloc[:3],
            fit.curve([-0.2, 0.2]),
            fit.effects_by_baseline(cuts=[0.1]),
            fit.mean(lambda y1, y0: y1 * y0),
            fit.type_effects(),
        ]
        return np.vstack([part[["estimate", "std_error"]] for part in parts]).T

    frame, step = population["frame"], 1e-5
    frame = frame.assign(part=np.random.default_rng(0).permutation(len(frame)) % 12)
    values, errors = estimates(frame)
    slopes = []
    for part in range(12):
        moved = frame.assign(w=frame["w"] * (1 + step * (frame["part"] == part)))
        slopes.append((estimates(moved)[0] - values) / step)
    assert_allclose(errors, np.sqrt(12 / 11) * np.linalg.norm(slopes, axis=0), rtol=1e-3)
