"""Our numbers beside those of other packages and of plain implementations."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mtereg as mr


def reference(name):
    return json.loads((Path(__file__).parents[1] / "reference" / f"{name}.json").read_text())


@pytest.fixture
def read(unshipped_data, card):
    def read(name):
        if name == "card":
            return card
        return unshipped_data(name) if name == "roy_toy" else mr.datasets.load(name)

    return read


@pytest.mark.parametrize("case", reference("efficient_mte")["cases"], ids=lambda c: c["data"])
def test_matches_efficient_mte(case, read):
    model = mr.MTE(case["formula"], read(case["data"]))
    options = {"degree": case["degree"], "interact": case["interact"]}
    efficient, liv = model.fit(method="efficient", **options), model.fit(method="liv", **options)
    assert efficient.nobs == case["nobs"]
    ours = {
        "probit": efficient.first_stage()["estimate"],
        "efficient": efficient.effects().loc[list(case["efficient"]), ["estimate", "std_error"]],
        "conventional": liv.effects().loc[list(case["conventional"]), "estimate"],
        "gamma_efficient": efficient.params,
        "gamma_conventional": liv.params,
    }
    for name, values in ours.items():
        theirs = list(case[name].values()) if isinstance(case[name], dict) else case[name]
        assert_allclose(values, theirs, rtol=0, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("case", reference("separate")["cases"], ids=lambda c: c["data"])
def test_matches_pymte(case, read):
    fit = mr.mte(case["formula"], read(case["data"]), method="separate", degree=case["degree"])
    names = ["ATE", "ATT", "ATU"]
    assert_allclose(fit.effects()["estimate"][names], [case[n] for n in names], rtol=0, atol=1e-8)


def test_semiparametric_is_near_local_iv(read):
    case = reference("local_iv")
    options = {"method": "semiparametric", "bandwidth": 0.25, "vcov": "none"}
    fit = mr.mte(case["formula"], read(case["data"]), **options)
    assert_allclose(fit.curve(case["u"])["estimate"], case["mte"], atol=0.05)
    effects = fit.effects()["estimate"][["ATE", "ATT", "ATU", "MPRTE_additive"]]
    assert_allclose(effects, [case[name] for name in ("ATE", "ATT", "ATU", "MPRTE")], atol=0.05)
    assert_allclose(fit.params.cumsum(), [case["beta0"], case["beta1"]], atol=0.01)


@pytest.mark.parametrize(("name", "peer"), [("probit", sm.Probit), ("logit", sm.Logit)])
def test_first_stage_matches_statsmodels(name, peer, roy):
    ours = mr.mte("y ~ d | x | z + z2", roy, propensity=name)
    theirs = peer(roy["d"], sm.add_constant(roy[["x", "z", "z2"]])).fit(disp=0, cov_type="HC0")
    assert_allclose(ours.first_stage()["estimate"], theirs.params, atol=1e-8)
    assert_allclose(ours.first_stage()["std_error"], theirs.bse, rtol=1e-5)
    assert_allclose(ours.scores, theirs.predict(), atol=1e-8)


@pytest.mark.parametrize("clustered", [False, True])
def test_two_stage_least_squares_matches_linearmodels(clustered, roy):
    cluster = "school" if clustered else None
    fit = mr.mte(
        "y ~ d | x | z + z2", roy, common="x2", weights="w", cluster=cluster, vcov="analytic"
    )
    model = IV2SLS.from_formula("y ~ 1 + x + x2 + [d ~ z + z2]", roy, weights=roy["w"])
    peer = model.fit(cov_type="clustered", clusters=roy["school"]) if clustered else model.fit()
    factor = 40 / 39 if clustered else 1  # linearmodels leaves out G / (G - 1) by default
    ours = fit.effects().loc["2SLS"]
    assert ours["estimate"] == pytest.approx(peer.params["d"], rel=1e-9)
    assert ours["std_error"] == pytest.approx(peer.std_errors["d"] * factor**0.5, rel=1e-9)
    wald = peer.first_stage.diagnostics.loc["d", "f.stat"]
    assert fit.diagnostics["first_stage_f"] == pytest.approx(wald / 2 / factor, rel=1e-9)


def test_likelihood_matches_a_plain_maximisation(roy):
    y, d, x, z, w = (roy[name].to_numpy(float) for name in ("y", "d", "x", "z", "w"))

    def loss(values):
        a0, a1, a2, b0, b1, c0, c1, sigma0, sigma1, rho0, rho1 = values
        sigma, rho = np.where(d, sigma1, sigma0), np.where(d, rho1, rho0)
        error = y - b0 - b1 * x - d * (c0 + c1 * x)
        t = (a0 + a1 * x + a2 * z - rho * error / sigma) / np.sqrt(1 - rho**2)
        rows = stats.norm.logpdf(error, scale=sigma) + stats.norm.logcdf(np.where(d, t, -t))
        return -np.average(rows, weights=w)

    bounds = [(None, None)] * 7 + [(0.1, None)] * 2 + [(-0.95, 0.95)] * 2
    tight = {"ftol": 1e-15, "gtol": 1e-9}
    plain = optimize.minimize(loss, [0] * 7 + [1, 1, 0, 0], bounds=bounds, options=tight)
    fit = mr.mte("y ~ d | x | z", roy, method="mle", weights="w")
    names = ["Y0: Intercept", "Y0: x", "Y1-Y0: Intercept", "Y1-Y0: x"]
    names += ["sigma0", "sigma1", "rho0", "rho1"]
    assert_allclose([*fit.first_stage()["estimate"], *fit.params[names]], plain.x, atol=2e-5)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(-plain.fun * len(y), rel=1e-10)


def test_separate_normal_is_heckmans_two_step(roy):
    fit = mr.mte("y ~ d | x | z", roy, method="separate", shape="normal")
    index = stats.norm.ppf(fit.scores)
    mills = stats.norm.pdf(index) / np.where(roy["d"], -fit.scores, 1 - fit.scores)
    regressors = np.column_stack([np.ones(len(roy)), roy["x"], mills])
    arms = [
        sm.OLS(roy["y"][rows], regressors[rows]).fit().params for rows in (roy.d == 0, roy.d == 1)
    ]
    assert_allclose(fit.params, [*arms[0], *(arms[1] - arms[0])], atol=1e-9)


def test_spline_spans_the_truncated_powers(roy):
    fit = mr.mte("y ~ d | x | z", roy, method="liv", shape="spline", degree=2, knots=[0.4])
    p, x = fit.scores, roy["x"]
    columns = [p**0, x, x * p, p, p**2, p**3, np.maximum(p - 0.4, 0) ** 3]
    b = np.linalg.lstsq(np.column_stack(columns), roy["y"])[0]
    u = np.array([0.1, 0.6, 0.9])
    slope = b[2] * x.mean() + b[3] + 2 * b[4] * u + 3 * b[5] * u**2
    slope += 3 * b[6] * np.maximum(u - 0.4, 0) ** 2
    assert_allclose(fit.curve(u)["estimate"], slope, atol=1e-8)


def test_a_binary_instrument_gives_the_wald_estimate(roy):
    data = roy.assign(b=roy["z"] > 0)
    means = data.groupby("b")[["y", "d"]].mean().diff().iloc[1]
    fit = mr.mte("y ~ d | 1 | b", data, method="separate")
    estimates = [*fit.effects()["estimate"][["LATE", "2SLS"]]]
    estimates.append(fit.late({"b": False}, {"b": True})["estimate"].item())
    assert_allclose(estimates, means["y"] / means["d"], rtol=1e-8)
    assert_allclose(*fit.effects()["std_error"][["LATE", "2SLS"]], rtol=1e-6)
