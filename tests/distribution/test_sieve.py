"""The continuous type: its likelihood, its pair sums and its errors."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mtereg as mr
from benchmarks.scorecard.designs import dte_populations as populations
from mtereg.distribution.solvers import continuous
from mtereg.distribution.solvers.sieve import NODE_WEIGHTS, Y0, Y1

F = "y ~ d | x | z"


def sieve_fit(data, **options):
    return mr.dte(F, data, types="continuous", **options)


@pytest.fixture(scope="module")
def people():
    """Design C with a mass point, ties and weights."""
    rng = np.random.default_rng(0)
    data = populations.controlled(1000, rng)
    return data.assign(y=data["y"].clip(-1).round(2), w=rng.uniform(0.5, 2, len(data)))


@pytest.fixture(scope="module")
def controlled(people):
    return sieve_fit(people, covariates="g + c", weights="w", bins={"x": [-2, -1, 0, 1, 2]})


def test_a_large_sample_recovers_the_normal_model():
    fit = sieve_fit(populations.normal(100_000, np.random.default_rng(0)))
    truth = [0.5, special.ndtr(0.5 / 1.02**0.5), 1.02, 0.5]
    assert ((fit.params - truth) / fit.bse).abs().max() < 3 and fit.bse.max() < 0.012
    assert fit.warnings == () and fit.types == "continuous"
    text = " ".join(str(fit).split())
    assert "this package's own" in text and "leave out the sieve's approximation error" in text


def test_gradient_and_scores_are_derivatives_of_the_likelihood(controlled):
    (solution,) = controlled._estimator.fit.solution.cells
    sieve, counts = solution.sieve, solution.sieve.counts(controlled._estimator.fit.sampling)
    noise, direction = np.random.default_rng(0).normal(size=(2, len(solution.parameters)))
    point = solution.parameters + 0.05 * noise
    above, below = (sieve.log_probabilities(point + s * direction) for s in (1e-6, -1e-6))
    slopes = (above - below) / 2e-6
    scores = np.concatenate([block @ direction[at] for _, at, block in sieve._scores(point)])
    assert_allclose(scores, slopes, atol=1e-6)
    assert sieve._evaluate(point, counts)[1] @ direction == pytest.approx(counts @ slopes)


def test_estimates_are_double_sums_over_all_pairs(controlled, monkeypatch):
    estimator = controlled._estimator
    (solution,), (cell,) = estimator.fit.solution.cells, estimator.law().cells
    laws, counts = solution.sieve.laws(solution.parameters), estimator.fit.sampling.weights
    control, treated = (laws[k].at(solution.sieve.covariates) for k in (Y0, Y1))
    by_bin = np.einsum(
        "i,u,iua,iub->ab", counts / 1000, NODE_WEIGHTS, control, treated, optimize=True
    )
    assert_allclose(cell.pair_weights.value, by_bin, atol=2e-5)  # but for the grouping of rows

    first, second = cell.margins
    weights = cell.pair_weights.value[np.ix_(first.bins, second.bins)]
    weights *= np.outer(*(m.weights / m.sizes[m.bins] for m in cell.margins))
    y0, y1 = (m.outcome.values[m.outcome.codes] for m in cell.margins)
    effects = (y1 - y0[:, None]).round(9)
    truth = [weights[effects <= point].sum() for point in (-1, 0, 0.37)]
    assert_allclose(controlled.curve([-1, 0, 0.37])["estimate"], truth, atol=1e-12)
    median = controlled.params["median"]
    assert weights[effects < median - 1e-9].sum() < 0.5 <= weights[effects < median + 1e-9].sum()
    general = controlled.mean(lambda y1, y0: y1 > y0)
    assert_allclose(general, controlled.effects().iloc[[1]], atol=1e-10)

    grouped = controlled.params
    monkeypatch.setattr(continuous, "HALVINGS", 30)
    groups = continuous.covariate_groups(solution.sieve, solution.found, counts)
    assert groups[0].max() == 999
    cells = (replace(solution, groups=groups),)
    exact = replace(estimator.fit, solution=replace(estimator.fit.solution, cells=cells))
    variance = replace(controlled, _estimator=replace(estimator, fit=exact)).adjusted_ate(2)
    assert variance.iloc[0, 0] == pytest.approx(grouped["ATE"] - grouped["variance"], abs=2e-3)


def test_gradient_of_the_pair_weights_in_a_subgroup(controlled):
    weights = controlled.given(treated=True, x=(-1, 1))._estimator.law().cells[0].pair_weights
    rng = np.random.default_rng(0)
    table, direction = rng.random(weights.value.shape), rng.normal(size=len(weights.found.root))
    above, below = (
        replace(weights, found=replace(weights.found, parameters=weights.found.parameters + step))
        for step in (1e-6 * direction, -1e-6 * direction)
    )
    slope = np.vdot(above.value - below.value, table) / 2e-6
    assert weights._derivatives(table)[1] @ direction == pytest.approx(slope, rel=1e-6)


def test_analytic_errors_match_the_bootstrap():
    rng = np.random.default_rng(1)
    data = populations.controlled(1500, rng).assign(w=rng.uniform(0.5, 2, 1500))
    data = data.loc[data.index.repeat(2)].reset_index(names="person")
    model = mr.DTE(F, data, weights="w", cluster="person")
    fits = model.fit(types="continuous"), model.fit(types="continuous", vcov="bootstrap", reps=80)
    analytic, drawn = (np.append(f.bse, f.given(treated=True).bse) for f in fits)
    assert_allclose(drawn, analytic, rtol=0.25)
    assert abs(np.mean(drawn / analytic) - 1) < 0.12 and fits[1].diagnostics["failed_draws"] == 0


def test_subgroups_follow_selection_on_the_type():
    rng = np.random.default_rng(0)
    u, a, b, c, e, coin = rng.normal(size=(6, 30_000))
    d, gain = coin < 0.7 * u, 0.5 * u + 0.7 * (b - a)
    data = {"y": u + 0.7 * a + d * gain, "d": d, "x": u + 0.7 * c, "z": u + 0.7 * e}
    with pytest.warns(mr.IdentificationWarning, match="same type shares"):
        fit = sieve_fit(data, bins={"x": [-2, -1, -0.5, 0, 0.5, 1, 2]})
    for part, members in ((fit.given(treated=True), d), (fit.given(x=(1, None)), data["x"] > 1)):
        assert gain[members].mean() > 0.2
        assert part.params["ATE"] == pytest.approx(gain[members].mean(), abs=0.05)


def test_units_signs_and_row_order_change_nothing(people):
    first = sieve_fit(people, covariates="g + c")
    other = people.assign(y=1e6 * people["y"] + 1e7, x=np.exp(people["x"]), c=2000 - people["c"])
    second = sieve_fit(other.sample(frac=1, random_state=0), covariates="c + factor(g)")
    assert_allclose(second.params / [1e6, 1, 1e12, 1e6], first.params, rtol=2e-3)
    assert_allclose(second.bse / [1e6, 1, 1e12, 1e6], first.bse, rtol=2e-3)
    plain, turned = (sieve_fit(people.assign(z=sign * people["z"])) for sign in (1, -1))
    assert ((turned.params - plain.params) / plain.bse).abs().max() < 0.15


def test_weak_proxies_and_poor_overlap_are_flagged(people):
    noise = np.random.default_rng(0).normal(size=(2, len(people)))
    with pytest.warns(mr.IdentificationWarning, match="rank correlation is only"):
        sieve_fit(people.assign(x=people["x"] + 6 * noise[0]))
    with pytest.warns(mr.IdentificationWarning, match="chance of one arm"):
        sieve_fit(people.assign(q=3 * people["d"] + noise[1]), covariates="q")


def test_output_is_shared_but_for_the_types(controlled):
    copy = pickle.loads(pickle.dumps(controlled))
    assert str(copy) == str(controlled) and "Proxy correlation" in str(mr.table([copy]))
    drawn = controlled.plot(points=[-1, 0, 1]).lines[1].get_ydata()
    assert_allclose(drawn, controlled.bounds([-1, 0, 1])["lower"])
    assert controlled.effects_by_baseline(4)["estimate"].mean() == pytest.approx(copy.params["ATE"])
    for request in (copy.type_effects, copy.choose_types, lambda: copy.plot("types")):
        with pytest.raises(mr.OptionError, match="needs finite types"):
            request()
