"""`uqe` on the design of Martinez-Iriarte and Sun (2021, section 5) and its extensions."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import mtereg as mr
from benchmarks.scorecard import covers, performance
from benchmarks.scorecard.designs.uqe import NAMES, QUANTILES

RESISTANCES = [0.25, 0.5, 0.75]


def run(study, effect, endogeneity, seed):
    """The effects, which root-n tests reject, and whether the uniform band covers."""
    extra = {"covariates": 2, "instruments": 2} if study == "covariates" else {}
    data, truth = mr.simulate.policy_shift(
        effect=effect, endogeneity=endogeneity, seed=seed, **extra
    )
    formula = "y ~ d | x1 + x2 | z1 + z2" if extra else "y ~ d | 1 | z"
    if study == "minor instrument":
        other = np.random.default_rng([seed, 1]).standard_normal(len(data))
        data["z1"] = 0.2 * data["z"] + np.sqrt(0.96) * other
        data["z2"] = np.sqrt(0.96) * data["z"] - 0.2 * other
        formula = "y ~ d | 1 | z1 + z2"
    fit = mr.uqe(formula, data, quantiles=QUANTILES)
    true = {level: truth[name] for level, name in zip(QUANTILES, NAMES[1:], strict=True)}
    covered = all(covers(fit.curve(band="uniform"), true).values())
    return fit.effects(), fit.tests()["p_value"].iloc[:5].to_numpy() < 0.05, covered


def check(report, name, table):
    """The tolerances for 300 replications."""
    report.show(name, table)
    report.check(f"{name}: coverage", table["coverage"], 0.90, 0.99)
    report.check(f"{name}: se/sd", table["se/sd"], 0.82, 1.20)
    report.check(f"{name}: bias", table["bias"], -0.07, 0.07)


def grid(runner, report, study, effects, endogeneities):
    tables, sizes, bands = {}, [], []
    for effect, endogeneity in product(effects, endogeneities):
        runs = runner.replicate(partial(run, study, effect, endogeneity))
        frames, rejected, covered = zip(*runs, strict=True)
        design = {"effect": effect, "endogeneity": endogeneity}
        truth = mr.simulate.policy_shift(1, covariates=2 * (study == "covariates"), **design).truth
        tables[effect, endogeneity] = performance(frames, [truth[name] for name in NAMES])
        bands.append(np.mean(covered))
        if effect == 0:
            sizes.append(np.mean(rejected, axis=0))
    check(report, study, pd.concat(tables, names=["effect", "endogeneity"]))
    report.check(f"{study}: size of the 5% root-n tests", sizes, 0.015, 0.095)
    report.check(f"{study}: coverage of the uniform band", bands, 0.90, 0.99)


def paper(runner, report):
    grid(runner, report, "paper", (-1, 0, 0.5, 1), (0, 0.5, 0.9))


def covariates(runner, report):
    grid(runner, report, "covariates", (-1, 0, 1), (0.5,))


def minor_instrument(runner, report):
    """The first stage's error matters most when the shifted instrument matters least."""
    grid(runner, report, "minor instrument", (0, 1), (0.5,))


def run_extras(seed):
    data, _ = mr.simulate.policy_shift(4000, seed=seed)
    fit = mr.uqe("y ~ d | 1 | z", data, quantiles=QUANTILES, functionals=["variance", "iqr"])
    parts = {name: fit.curve(component=name) for name in ("apparent", "heterogeneity", "selection")}
    parts |= {"statistic": fit.effects().iloc[-2:], "median MTE": fit.mte(0.5, RESISTANCES)}
    return pd.concat(parts)


def extras(runner, report):
    """The heterogeneity bias extrapolates each arm, and misses the target for coverage."""
    truth = mr.simulate.policy_shift().truth
    apparent, heterogeneity = truth["apparent"](QUANTILES), truth["heterogeneity"](QUANTILES)
    selection = apparent - heterogeneity - truth["curve"](QUANTILES)
    true = [*apparent, *heterogeneity, *selection, truth["variance"], truth["iqr"]]
    table = performance(runner.replicate(run_extras), [*true, *truth["mte"](RESISTANCES, 0.5)])
    check(report, "extras", table.drop("heterogeneity"))
    check(report, "heterogeneity bias", table.loc[["heterogeneity"]])


def run_upper_mte(seed):
    data, _ = mr.simulate.policy_shift(4000, covariates=2, instruments=2, seed=seed)
    fit = mr.uqe("y ~ d | x1 + x2 | z1 + z2", data, quantiles=0.9)
    return fit.mte(0.9, RESISTANCES)


def upper_mte(runner, report):
    """A cubic only approximates the 0.9 quantile's MTE with covariates, which shows as bias."""
    true = mr.simulate.policy_shift(1, covariates=2).truth["mte"](RESISTANCES, 0.9)
    check(report, "q90 MTE", performance(runner.replicate(run_upper_mte), true))


DESIGNS = []
STUDIES = [paper, covariates, minor_instrument, extras, upper_mte]
