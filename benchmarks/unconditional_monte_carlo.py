"""Bias, coverage and size of `uqe`: python -m benchmarks.unconditional_monte_carlo

paper        The design of Martinez-Iriarte and Sun (2021, section 5), 1,000 rows.
covariates   Two covariates and two instruments.
series       The same with a quadratic series first stage, of 15 terms, on 1,000 and 4,000 rows.
targeted     The same covariates, 4,000 rows: a shift for some people only, and the quantile MTE.
skewed       A skewed instrument and no effect, 4,000 rows: the default series and the richer one.
instruments  A minor instrument is shifted, so that the first stage's error matters most.
extras       Other statistics, the apparent effect, its bias and the quantile MTE.
clusters     Sampling weights and clusters.

Every estimate is held to the same targets. These miss them, so a full run exits with 1:

series       On 1,000 rows, the bias at the 0.9 quantile. It is met on 4,000.
targeted     The bias and coverage of the 0.9 quantile's MTE: a cubic only approximates it.
skewed       The bias and coverage of the default series, which is additive in the covariates, by
             far; the bias in the tails with covariate_index=True.
extras       The coverage of the heterogeneity bias: the series extrapolates each arm to find it.

In each case the cause is bias; the standard errors meet their target.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

import mtereg as mr
from benchmarks.montecarlo import Report, arguments, performance, replicate

QUANTILES = [0.1, 0.5, 0.9]
NAMES = ["mean", "q10", "q50", "q90"]
COVARIATES = "y ~ d | x1 + x2 | z1 + z2"
RESISTANCES = [0.25, 0.5, 0.75]


def draw(study, effect, endogeneity, seed):
    """A formula, data, options and the true values."""
    design = {"effect": effect, "endogeneity": endogeneity, "seed": seed}
    if study == "paper":
        data, truth = mr.simulate.policy_shift(**design)
        return "y ~ d | 1 | z", data, {}, truth
    if study == "instruments":
        data, truth = mr.simulate.policy_shift(**design)
        other = np.random.default_rng([seed, 1]).standard_normal(len(data))
        data["z1"] = 0.2 * data["z"] + np.sqrt(0.96) * other
        data["z2"] = np.sqrt(0.96) * data["z"] - 0.2 * other
        return "y ~ d | 1 | z1 + z2", data, {}, truth
    nobs = 4000 if study == "series, 4,000 rows" else 1000
    data, truth = mr.simulate.policy_shift(nobs, covariates=2, instruments=2, **design)
    if study.startswith("series"):
        return COVARIATES, data, {"propensity": "series", "propensity_degree": 2}, truth
    if study == "clusters":
        rng = np.random.default_rng([seed, 1])
        data = data.loc[data.index.repeat(rng.integers(1, 4, len(data)))].reset_index()
        data["w"] = rng.uniform(0.5, 2, len(data))
        return COVARIATES, data, {"weights": "w", "cluster": "index"}, truth
    return COVARIATES, data, {}, truth


def run(study, effect, endogeneity, seed):
    formula, data, options, truth = draw(study, effect, endogeneity, seed)
    fit = mr.uqe(formula, data, quantiles=QUANTILES, **options)
    band = fit.curve(band="uniform")
    true = [truth[name] for name in NAMES[1:]]
    covered = ((band["conf_low"] <= true) & (true <= band["conf_high"])).all()
    return fit.effects(), fit.tests()["p_value"].iloc[:5].to_numpy() < 0.05, covered


def check(report, name, table, loose=()):
    """The tolerances for 300 replications; `loose` marks rows with a known smoothing bias."""
    loose = table.index.isin(loose)
    report.check(f"{name}: coverage", table["coverage"], 0.90, 0.99)
    report.check(f"{name}: se/sd", table["se/sd"], 0.82, 1.20)
    report.check(f"{name}: bias", table["bias"][~loose], -0.07, 0.07)
    if loose.any():
        report.check(f"{name}: bias at the median, |effect| = 1", table["bias"][loose], -0.1, 0.1)


def grid(report, args, study, effects, endogeneities):
    tables, sizes, bands = {}, {}, []
    for cell in product(effects, endogeneities):
        frames, rejected, covered = zip(*replicate(partial(run, study, *cell), args), strict=True)
        truth = draw(study, *cell, seed=0)[3]
        tables[cell] = performance(frames, [truth[name] for name in NAMES])
        bands.append(np.mean(covered))
        if cell[0] == 0:
            sizes[cell[1]] = np.mean(rejected, axis=0)
    table = pd.concat(tables, names=["effect", "endogeneity"])
    report.show(study, table)
    size = pd.DataFrame(sizes, index=[*NAMES, "joint"]).T.rename_axis("endogeneity")
    report.show(f"{study}: size of the 5% root-n test", size)
    check(report, study, table, [(e, r, "q50") for e in (-1, 1) for r in endogeneities])
    report.check(f"{study}: size", size, 0.015, 0.095)
    report.check(f"{study}: coverage of the uniform band", bands, 0.90, 0.99)


def run_extras(seed):
    data, _ = mr.simulate.policy_shift(4000, seed=seed)
    fit = mr.uqe("y ~ d | 1 | z", data, quantiles=QUANTILES, functionals=["variance", "iqr"])
    parts = {name: fit.curve(component=name) for name in ("apparent", "heterogeneity", "selection")}
    parts |= {"statistic": fit.effects().iloc[-2:], "median MTE": fit.mte(0.5, RESISTANCES)}
    return pd.concat(parts)


def extras(report, args):
    truth = mr.simulate.policy_shift().truth
    apparent, heterogeneity = truth["apparent"](QUANTILES), truth["heterogeneity"](QUANTILES)
    selection = apparent - heterogeneity - truth["curve"](QUANTILES)
    true = [*apparent, *heterogeneity, *selection, truth["variance"], truth["iqr"]]
    table = performance(replicate(run_extras, args), [*true, *truth["mte"](RESISTANCES, 0.5)])
    report.show("extras (4,000 rows)", table)
    check(report, "extras", table.drop("heterogeneity"))
    check(report, "extras, heterogeneity bias", table.loc[["heterogeneity"]])


def run_targeted(seed):
    data, _ = mr.simulate.policy_shift(4000, covariates=2, instruments=2, seed=seed)
    fit = mr.uqe(COVARIATES, data, quantiles=QUANTILES, shift_by="z2 < 0")
    return pd.concat({"effect": fit.curve(), "q90 MTE": fit.mte(0.9, RESISTANCES)})


def targeted(report, args):
    """The true effect is the equal shift's, times the ratio of the shares that cross a quantile."""
    data, truth = mr.simulate.policy_shift(1_000_000, covariates=2, instruments=2)
    x = ((data["x1"] + data["x2"]) / np.sqrt(2)).to_numpy()
    index = 0.5 * x + np.sqrt(0.75 / 2) * (data["z1"] + data["z2"]).to_numpy()
    gaps = np.quantile(data["y"], QUANTILES)[:, None] - 0.5 * index
    below = special.ndtr(np.array([gaps - 0.4 * x, gaps - 1 - 0.7 * x]) / np.sqrt(0.75))
    everybody, chosen = (
        np.average(below[0] - below[1], axis=1, weights=np.exp(-(index**2) / 2) * size)
        for size in (1, data["z2"] < 0)
    )
    true = [*(truth["curve"](QUANTILES) * chosen / everybody), *truth["mte"](RESISTANCES, 0.9)]
    table = performance(replicate(run_targeted, args), true)
    report.show("targeted (4,000 rows)", table)
    check(report, "targeted", table.loc[["effect"]])
    check(report, "targeted, q90 MTE", table.loc[["q90 MTE"]])


def run_skewed(seed):
    rng = np.random.default_rng(seed)
    x, resistance, noise = rng.standard_normal((3, 4000))
    z = rng.exponential(size=4000) - 1
    y, d = 0.8 * x + 0.5 * resistance + 0.8 * noise, resistance < 0.7 * x + 0.8 * z
    model = mr.UQE("y ~ d | x | z", {"y": y, "d": d, "x": x, "z": z})
    default, rich = (model.fit(quantiles=QUANTILES, covariate_index=i) for i in (None, True))
    frame = pd.concat({"default": default.effects(), "covariate_index=True": rich.effects()})
    return frame, any("too stiff" in text for text in default.warnings)


def skewed(report, args):
    frames, warned = zip(*replicate(run_skewed, args), strict=True)
    table = performance(frames, np.zeros(len(frames[0])))
    report.show("skewed (4,000 rows)", table)
    for series in table.index.unique(0):
        check(report, f"skewed, {series}", table.loc[[series]])
    report.check("skewed, default: share of fits that warn", np.mean(warned), 0.9)


def main():
    studies = "paper covariates series targeted skewed instruments extras clusters"
    args = arguments(__doc__, *studies.split())
    report = Report()
    if "paper" in args.studies:
        grid(report, args, "paper", (-1, 0, 0.5, 1), (0, 0.5, 0.9))
    if "covariates" in args.studies:
        grid(report, args, "covariates", (-1, 0, 0.5, 1), (0, 0.5, 0.9))
    if "series" in args.studies:
        grid(report, args, "series, 1,000 rows", (0, 1), (0.5,))
        grid(report, args, "series, 4,000 rows", (0, 1), (0.5,))
    if "targeted" in args.studies:
        targeted(report, args)
    if "skewed" in args.studies:
        skewed(report, args)
    if "instruments" in args.studies:
        grid(report, args, "instruments", (0, 1), (0.5,))
    if "extras" in args.studies:
        extras(report, args)
    if "clusters" in args.studies:
        grid(report, args, "clusters", (0, 1), (0.5,))
    report.finish()


if __name__ == "__main__":
    main()
