"""The simulation of Patel, DiTraglia and Burgess (2026, section 4), with their first stage."""

from functools import partial

import numpy as np
import pandas as pd

import mtereg as mr
from benchmarks.scorecard import performance
from mtereg.inference.sampling import Sampling
from mtereg.propensity.kernel import fit_kernel

TARGETS, ROWS = ["ATE", "ATT", "ATU", "ASG"], 10_000
SUBSAMPLES, SUBSAMPLE_ROWS = 3, 1000
BANDWIDTHS = (0.05, 0.2, 0.5, 1.0)


def papers_kernel(data):
    """A local mean, with the subsamples' mean bandwidths scaled down at the optimal rates."""
    local_mean, found = mr.Kernel(local="mean"), []
    for rows in np.arange(SUBSAMPLES * SUBSAMPLE_ROWS).reshape(SUBSAMPLES, -1):
        part, sampling = data.iloc[rows], Sampling(SUBSAMPLE_ROWS)
        columns = part[["x", "z"]].to_numpy(), ["x", "z"], part["d"].to_numpy(float)
        found.append(fit_kernel(*columns, sampling, settings=local_mean).bandwidths)
    mean, shrink = pd.DataFrame(found).mean(), (SUBSAMPLE_ROWS / len(data)) ** 0.2
    return mr.Kernel({"x": mean["x"] * shrink**2, "z": mean["z"] * shrink}, local="mean")


def both_kernels(data):
    return {"the paper's": papers_kernel(data), "our default": "kernel"}


def fixed_kernels(data):
    return {
        f"local {local}, {width}": mr.Kernel({"x": 0, "z": width}, local=local)
        for local in ("mean", "line")
        for width in BANDWIDTHS
    }


def run(kernels, strength, seed):
    data = mr.simulate.efficient_design(ROWS, strength=strength, seed=seed).data
    model = mr.MTE("y ~ d | x | z", data)
    return {
        (name, method): model.fit(method=method, propensity=kernel).effects().loc[TARGETS]
        for name, kernel in kernels(data).items()
        for method in ("efficient", "liv")
    }


def compared(runner, kernels, strength, reps):
    """For each kernel and target, the efficient estimator beside the conventional one."""
    draws = runner.replicate(partial(run, kernels, strength), reps)
    truth = [mr.simulate.efficient_design(10, strength=strength).truth[t] for t in TARGETS]
    found = {}
    for name in dict.fromkeys(name for name, _ in draws[0]):
        efficient, liv = (
            performance([draw[name, method] for draw in draws], truth)[["bias", "rmse", "coverage"]]
            for method in ("efficient", "liv")
        )
        gain = 1 - efficient["rmse"] / liv["rmse"]
        found[name] = efficient.join(liv.add_prefix("liv_")).assign(gain=gain)
    return pd.concat(found)


def strengths(runner, report):
    """Their Figure 2, in which the RMSE is "around 40% lower" at the weakest instrument."""
    for strength in (0.2, 0.6, 1.0):
        table = compared(runner, both_kernels, strength, 300)
        report.show(f"Strength {strength}: efficient, beside liv", table)
        if strength == 0.2:
            report.check("The paper's gain in RMSE", table.loc["the paper's", "gain"], 0.25, 0.55)
        coverage = table.loc["our default", "coverage"]
        report.check(f"Strength {strength}, our default: coverage", coverage, 0.91, 0.98)


def bandwidths(runner, report):
    """Their Figure S5: the bias as the bandwidth moves away from the cross-validated one."""
    table = compared(runner, fixed_kernels, 0.6, 150)
    report.show("Strength 0.6, by bandwidth: efficient, beside liv", table)
    bias = table.loc["local mean, 0.5"].abs().max()
    report.check("Oversmoothed: bias over that of liv", bias["bias"] / bias["liv_bias"], 0, 0.7)


STUDIES = [strengths, bandwidths]
