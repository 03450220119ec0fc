"""Skewed instruments, which may act in logs."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import mtereg as mr
from mtereg.unconditional.solvers.functionals import choose_statistics

FORMULA, ADDED = "y ~ d | x + w | z", "adds terms for a skewed instrument"
unwarned = pytest.mark.filterwarnings("ignore:The first stage has the wrong form")


def distances(n, in_logs=True, second=0.0):
    """A lognormal instrument, and the mean effect of an equal shift in it."""
    x, w, a, b, v, e = np.random.default_rng(0).standard_normal((6, n))
    z = np.exp(0.8 * a + 0.3 * w)
    index = 0.4 * x + second * b + (0.1 - 0.6 * np.log(z) if in_logs else 0.55 - 0.5 * z)
    y = 0.4 * x + 0.2 * w + 0.3 * v + 0.3 * e + (v < index) * (0.4 - v)
    data = pd.DataFrame({"y": y, "d": v < index, "x": x, "w": w, "z": z, "b": b})
    return data, np.average(0.4 - index, weights=stats.norm.pdf(index) / z**in_logs)


@unwarned
@pytest.mark.parametrize("covariates", ["x + w", "1"])
def test_the_series_makes_up_for_an_instrument_that_acts_in_logs(covariates):
    data, truth = distances(30_000)
    if covariates == "1":
        data["y"] -= 0.2 * data["w"]
    model = mr.UQE(f"y ~ d | {covariates} | z", data)
    fit, plain = (model.fit(quantiles=0.5, covariate_index=i) for i in (None, False))
    assert ADDED in " ".join(str(fit).split())
    assert abs(fit.params["mean"] - truth) < 2.6 * fit.bse["mean"]
    assert abs(plain.params["mean"] - truth) > 4 * plain.bse["mean"]


def test_a_first_stage_that_fits_gets_no_further_terms():
    fit = mr.uqe(FORMULA, distances(5000, in_logs=False)[0], quantiles=0.5)
    assert "skewed" not in str(fit)
    assert fit.warnings == ()


@unwarned
def test_the_estimate_by_brute_force_in_any_units_and_either_direction():
    data = distances(3000)[0]
    z, d = data["z"].to_numpy(), 1.0 * data["d"]
    a = sm.Probit(d, sm.add_constant(z)).fit(disp=False, tol=1e-12).params.to_numpy()

    def basis(values):
        p = stats.norm.cdf(a[0] + a[1] * values)
        u = np.exp(-(values - z.min()) / (np.sort(z)[1500] - z.min()))
        return np.column_stack([p**0, p, p**2, p**3, u, u**2, u**3])

    change = (basis(z + 1e-5) - basis(z - 1e-5)).mean(axis=0)
    top, bottom = (change @ sm.OLS(r, basis(z)).fit().params for r in (data["y"], d))
    for values in (z, 2000 - 50 * z):
        fit = mr.uqe("y ~ d | 1 | z", data.assign(z=values), quantiles=0.5)
        assert fit.params["mean"] == pytest.approx(top / bottom, rel=1e-4)


@unwarned
def test_the_errors_are_the_infinitesimal_jackknifes():
    data = distances(2400)[0].assign(group=np.arange(2400) % 12, weight=lambda s: 1 + s.b**2)
    estimator = mr.uqe(FORMULA, data, quantiles=0.5, weights="weight")._estimator
    assert estimator.basis.dense_end
    statistics, solution = choose_statistics(0.5), estimator.solve(choose_statistics(0.5))
    linearised = solution._linearised(lambda fit: [fit.policy()])
    influence = linearised.moments(slice(None)) @ linearised.bread[0] * estimator.sampling.weights

    def mean_effect(tilt):
        other = estimator.solve(statistics, estimator.sampling.reweighted(1 + tilt))
        return other.values(lambda fit: [fit.policy()])[0]

    for rows in data["group"].to_numpy() == np.arange(3)[:, None]:
        change = (mean_effect(1e-4 * rows) - mean_effect(-1e-4 * rows)) / 2e-4
        assert_allclose(influence[rows].sum() / len(data), change, rtol=1e-3)


@pytest.mark.parametrize("term", ["log(z)", "log(z + 0.3)"])
def test_a_missing_logarithm_is_named(term):
    data, truth = distances(8000, second=0.5)
    if "+" in term:
        data.loc[0, "z"] = 0
    with pytest.warns(mr.IdentificationWarning, match="first stage has the wrong form"):
        wrong = mr.uqe(FORMULA + " + b", data, quantiles=0.5)
    assert re.search("Add (.*) to the instruments", wrong.warnings[0])[1] == term
    cured = mr.uqe(f"{FORMULA} + b + {term}", data, quantiles=0.5)
    assert abs(cured.params["mean"] - truth) < 2.6 * cured.bse["mean"]
    assert abs(wrong.params["mean"] - truth) > 4 * wrong.bse["mean"]


def test_a_lone_instruments_first_stage_is_checked_too():
    data = distances(10_000)[0].eval("z = z ** 1.5")
    with pytest.warns(mr.IdentificationWarning, match=r"Add log\(z\) to the instruments"):
        mr.uqe(FORMULA, data, quantiles=0.5)
