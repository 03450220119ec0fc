"""Coverage and accuracy of `mte`.

python -m benchmarks.marginal_monte_carlo --studies paper plain weighted clustered
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import mtereg as mr
from benchmarks.montecarlo import Report, arguments, performance, replicate

TARGETS = ["ATE", "ATT", "ATU", "ASG"]
POINTS = np.arange(1, 20) / 20
SAMPLING = {
    "plain": ({}, {}),
    "weighted": ({"weighted": True}, {"weights": "weight"}),
    "clustered": ({"clusters": 100}, {"cluster": "cluster"}),
}
# The true shape of each design, and the options that specify it correctly.
SHAPES = {
    "normal": {"shape": "normal"},
    "quadratic": {"shape": "polynomial", "degree": 2},
    "kinked": {"shape": "spline", "knots": [0.5]},
}


def paper_run(strength, seed):
    data = mr.simulate.efficient_design(strength=strength, seed=seed).data
    probit = mr.MTE("y ~ d | x | z + x:z", data)
    kernel = mr.MTE("y ~ d | x | z", data, propensity="kernel")
    return {
        (stage, method): model.fit(method=method).effects().loc[TARGETS]
        for stage, model in (("probit", probit), ("kernel", kernel))
        for method in ("efficient", "liv")
    }


def paper(args: argparse.Namespace, report: Report) -> None:
    """Section 4 of Patel, DiTraglia and Burgess, n = 10,000."""
    for strength in (0.2, 0.6, 1.0):
        truth = pd.Series(mr.simulate.efficient_design(1, strength=strength).truth)[TARGETS]
        runs = replicate(partial(paper_run, strength), args)
        tables = {key: performance([run[key] for run in runs], truth) for key in runs[0]}
        report.show(f"Strength {strength}", pd.concat(tables))
        for method in ("efficient", "liv"):
            coverage = tables["probit", method]["coverage"]
            report.check(f"coverage, probit, {method}", coverage, 0.91, 0.98)
        ratio = tables["kernel", "efficient"]["rmse"] / tables["kernel", "liv"]["rmse"]
        print("RMSE of efficient over conventional, kernel:", ratio.round(2).to_dict())


def roy_run(shape, sampling, seed):
    design, options = SAMPLING[sampling]
    data, truth = mr.simulate.roy(5000, shape=shape, seed=seed, **design)
    model = mr.MTE("y ~ d | x | z", data, **options)
    fits = {m: model.fit(method=m, **SHAPES[shape]) for m in ("efficient", "liv", "separate")}
    if shape == "normal":
        fits["mle"] = model.fit(method="mle")
    return {method: _outcome(fit, truth) for method, fit in fits.items()}


def semiparametric_run(sampling, seed):
    design, options = SAMPLING[sampling]
    data, truth = mr.simulate.roy(3000, shape="linear", seed=seed, **design)
    fit = mr.mte("y ~ d | x | z", data, method="semiparametric", reps=60, seed=seed, **options)
    return {"semiparametric": _outcome(fit, truth)}


def _outcome(fit, truth):
    band = fit.curve(POINTS, band="uniform").dropna()
    curve = truth["MTE"](band.index)
    return fit.effects(), bool(((band.conf_low <= curve) & (curve <= band.conf_high)).all())


def _coverage(runs, truth):
    rows = {}
    for method in runs[0]:
        frames = [run[method][0] for run in runs]
        coverage = performance(frames, [truth[name] for name in frames[0].index])["coverage"]
        rows[method] = {**coverage, "band": np.mean([run[method][1] for run in runs])}
    return pd.DataFrame(rows).T


def _judge(report: Report, title: str, table: pd.DataFrame) -> None:
    report.show(title, table.rename(columns=lambda name: name.removeprefix("MPRTE_")[:6]))
    report.check("coverage of ATE, ATT, ATU and ASG", table[TARGETS], 0.91, 0.98)
    others = table.drop(columns=[*TARGETS, "band", "2SLS"])
    report.check("coverage of the LATE and MPRTEs", others, 0.91, 0.98)
    report.check("coverage of the uniform band", table["band"], 0.91, 1)


def roy(sampling: str, args: argparse.Namespace, report: Report) -> None:
    """Every parametric method and shape where it is correct, n = 5,000."""
    tables = {}
    for shape in SHAPES:
        runs = replicate(partial(roy_run, shape, sampling), args)
        tables[shape] = _coverage(runs, mr.simulate.roy(1, shape=shape).truth)
    _judge(report, f"Roy designs, {sampling}", pd.concat(tables))


def semiparametric(args: argparse.Namespace, report: Report) -> None:
    """A linear MTE, n = 3,000, 60 bootstrap draws; the truth is over the whole unit interval."""
    truth = mr.simulate.roy(1, shape="linear").truth
    tables = {
        s: _coverage(replicate(partial(semiparametric_run, s), args), truth) for s in SAMPLING
    }
    _judge(report, "Semiparametric", pd.concat(tables))


def _further_targets(fit):
    frames = {
        "LATE, u from 0.2 to 0.5": fit.late(0.2, 0.5),
        "LATE, z from 0 to 1": fit.late({"z": 0}, {"z": 1}),
        "PRTE, z + 0.5": fit.prte({"z": lambda z: z + 0.5}),
        "PRTE, square root of P": fit.prte(np.sqrt),
        "weights 1 - u": fit.weighted_effect(lambda u: 1 - u),
        "ATT where x > 0": fit.effects(subgroup="x > 0").loc[["ATT"]],
    }
    return pd.concat(frames).droplevel(1)


def targets_run(seed):
    model = mr.MTE("y ~ d | x | z", mr.simulate.roy(5000, seed=seed).data)
    methods = ("efficient", "liv", "separate", "mle")
    return {m: _further_targets(model.fit(method=m, shape="normal")) for m in methods}


def _true_further_targets():
    """From the potential outcomes' means of four million simulated people."""
    from scipy.special import ndtr

    x, z, v = np.random.default_rng(0).standard_normal((3, 4_000_000))
    gain, u, index = 1 + 0.5 * x - 1.2 * v, ndtr(v), 0.2 + 0.5 * x + z
    weights = [
        (u > 0.2) & (u < 0.5),
        (v > index - z) & (v < index - z + 1),
        (v > index) & (v < index + 0.5),
        (v > index) & (u < np.sqrt(ndtr(index))),
        1 - u,
        (v < index) & (x > 0),
    ]
    return [np.average(gain, weights=weight) for weight in weights]


def targets(args: argparse.Namespace, report: Report) -> None:
    """Policies, intervals, user weights and subgroups on the normal design, n = 5,000."""
    runs, truth = replicate(targets_run, args), _true_further_targets()
    table = pd.concat({m: performance([run[m] for run in runs], truth) for m in runs[0]})
    report.show("Further targets", table)
    report.check("coverage", table["coverage"], 0.91, 0.98)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (paper, semiparametric, targets)}
    studies |= {sampling: partial(roy, sampling) for sampling in SAMPLING}
    args, report = arguments(__doc__, *studies), Report()
    for name in args.studies:
        studies[name](args, report)
    report.finish()
