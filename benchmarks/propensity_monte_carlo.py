"""Coverage and RMSE of the efficient and conventional estimators under flexible first stages.

paper: the design of Patel, DiTraglia and Burgess (2026, section 4), n = 10,000.
smoothers: the same with other kernel scores, and with six times the selection on gains.
other: two continuous variables with weights or clusters, and a three-valued instrument.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import mtereg as mr
from benchmarks.montecarlo import Report, arguments, performance, replicate
from mtereg.inference.sampling import Sampling
from mtereg.propensity.choose import fit_first_stage
from mtereg.propensity.kernel import fit_kernel

FORMULA, TARGETS, ROWS = "y ~ d | x | z", ["ATE", "ATT", "ATU", "ASG"], 10_000
LEARNERS = {
    "logit pipeline": make_pipeline(
        PolynomialFeatures(3), LogisticRegression(solver="newton-cholesky")
    ),
    "boosting": HistGradientBoostingClassifier(max_depth=2, max_iter=30, learning_rate=0.2),
}


def estimates(model, stages):
    return {
        (name, method): model.fit(method=method, propensity=stage).effects().loc[TARGETS]
        for name, stage in stages.items()
        for method in ("efficient", "liv")
    }


def columns(data):
    return data[["x", "z"]].to_numpy(), ["x", "z"], data.d.to_numpy(float), Sampling(len(data))


def paper(strength, seed):
    data = mr.simulate.efficient_design(ROWS, strength=strength, seed=seed).data
    values, *rest = columns(data)
    # Cross-fitting once serves both methods.
    scores = {k: fit_first_stage(v, [values], *rest).scores for k, v in LEARNERS.items()}
    return estimates(mr.MTE(FORMULA, data), {"kernel": "kernel", "series": "series", **scores})


def without_own_row(stage):
    model, grid = stage.model, stage.model.grid
    arm = model.treatment.astype(int)
    arms = grid.totals(grid.nearest(model.positions), arm, 2, np.ones(len(arm)))
    leverage = grid.interpolate(grid.smooth(arms, model.bandwidths)[1], model.positions)
    return ((stage.scores - leverage * arm) / np.maximum(1 - leverage, 1e-6)).clip(0, 1)


def simulate(instrument, strength, slope, seed, rows=ROWS):
    """The paper's design with MTE(x, u) = 0.2 + 0.1 x + slope (u - 0.5), and its sample targets."""
    rng = np.random.default_rng(seed)
    x, u, noise = rng.integers(2, size=rows) * 1.0, rng.random(rows), rng.standard_normal(rows)
    z = rng.standard_normal(rows) if instrument == "normal" else rng.integers(-1, 2, rows) * 1.0
    d = special.ndtr(-0.2 * x + strength * z * (1 - 0.2 * x)) > u
    gain = 0.2 + 0.1 * x + slope * (u - 0.5)
    y = 0.3 + 0.1 * x - 0.3 * (u - 0.5) + d * gain + 0.2 * noise
    att, atu = gain[d].mean(), gain[~d].mean()
    return pd.DataFrame({"y": y, "d": d * 1, "x": x, "z": z}), [gain.mean(), att, atu, att - atu]


def smoothers(slope, seed):
    data, _ = simulate("normal", 0.2, slope, seed)
    stages = {}
    for name, local_linear in (("local line", True), ("local mean", False)):
        stage = fit_kernel(*columns(data), local_linear=local_linear)
        stages |= {name: stage.scores, f"{name}, row left out": without_own_row(stage)}
    return estimates(mr.MTE(FORMULA, data), stages)


def three_valued(strength, seed):
    data, _ = simulate("three-valued", strength, 0.6, seed)
    return estimates(mr.MTE(FORMULA, data), {"kernel": "kernel", "series": "series"})


def roy(design, options, seed):
    data = mr.simulate.roy(shape="linear", seed=seed, **design).data
    return estimates(mr.MTE(FORMULA, data, **options), {"kernel": "kernel", "series": "series"})


def study(report, args, title, run, truth, checked=("kernel", "series")):
    draws = replicate(run, args)
    tables = {key: performance([draw[key] for draw in draws], truth) for key in draws[0]}
    stages = {}
    for name in dict.fromkeys(name for name, _ in tables):
        efficient, liv = tables[name, "efficient"], tables[name, "liv"]
        stages[name] = efficient.assign(
            liv_rmse=liv["rmse"],
            liv_coverage=liv["coverage"],
            rmse_ratio=efficient["rmse"] / liv["rmse"],
        )
    report.show(f"{title}: efficient, beside liv", pd.concat(stages))
    for name in checked:
        report.check(f"{title}, {name}: coverage", stages[name]["coverage"], 0.91, 0.98)


def main():
    args, report = arguments(__doc__, "paper", "smoothers", "other"), Report()
    if "paper" in args.studies:
        for strength in (0.2, 0.6, 1.0):
            truth = mr.simulate.efficient_design(10, strength=strength).truth
            run, targets = partial(paper, strength), [truth[name] for name in TARGETS]
            checked = ("kernel", "series", *LEARNERS)
            study(report, args, f"Strength {strength}", run, targets, checked)
    if "smoothers" in args.studies:
        for slope in (0.6, 3.6):
            truth = simulate("normal", 0.2, slope, 0, 400 * ROWS)[1]
            title = f"Strength 0.2, MTE slope {slope}"
            study(report, args, title, partial(smoothers, slope), truth, ["local line"])
    if "other" in args.studies:
        for strength in (0.2, 0.6):
            truth = simulate("three-valued", strength, 0.6, 0, 400 * ROWS)[1]
            title = f"Three-valued instrument, strength {strength}"
            study(report, args, title, partial(three_valued, strength), truth)
        truth = [mr.simulate.roy(10, shape="linear").truth[name] for name in TARGETS]
        for title, design, options in (
            ("Roy model, weights", {"weighted": True}, {"weights": "weight"}),
            ("Roy model, 200 clusters", {"clusters": 200}, {"cluster": "cluster"}),
        ):
            study(report, args, title, partial(roy, design, options), truth)
    report.finish()


if __name__ == "__main__":
    main()
