"""Latent groups: the tables of Hoshino and Yanagi (2022), and variations on their design."""

from functools import partial

import numpy as np
import pandas as pd

import mtereg as mr
from benchmarks.scorecard import performance

DESIGNS = []

FORMULA = "y ~ d | x | z1 | z2"
POINTS, AT = [0.2, 0.4, 0.6, 0.8], {"x": 0.5}
GRID = np.linspace(0.1, 0.9, 17)

# The paper's RMSE by (scores, inner knots, ridge): group 1 at the four points, then group 2.
PAPER_RMSE = {
    ("known", 1, 0): [0.685, 0.339, 0.380, 0.930, 1.140, 0.574, 0.491, 1.249],
    ("known", 1, 10): [0.492, 0.292, 0.318, 0.719, 0.713, 0.429, 0.383, 0.790],
    ("known", 2, 0): [0.788, 0.754, 0.861, 1.152, 1.408, 1.213, 1.116, 1.402],
    ("known", 2, 10): [0.507, 0.563, 0.670, 0.819, 0.751, 0.786, 0.723, 0.835],
    ("estimated", 1, 0): [0.716, 0.392, 0.435, 0.923, 1.123, 0.699, 0.650, 1.445],
    ("estimated", 1, 10): [0.492, 0.322, 0.347, 0.670, 0.632, 0.492, 0.445, 0.747],
    ("estimated", 2, 0): [0.872, 0.638, 0.730, 1.136, 1.444, 1.001, 0.947, 1.887],
    ("estimated", 2, 10): [0.508, 0.483, 0.588, 0.722, 0.674, 0.688, 0.615, 0.780],
}
PAPER_BIAS = {
    ("known", 1, 0): [0.019, 0.012, -0.002, -0.023, 0.007, 0.003, 0.000, -0.001],
    ("known", 1, 10): [-0.103, 0.002, 0.010, -0.080, -0.161, -0.027, -0.008, -0.102],
    ("known", 2, 0): [0.013, 0.016, -0.027, -0.005, -0.019, 0.025, -0.040, 0.020],
    ("known", 2, 10): [-0.145, 0.053, -0.032, -0.075, -0.204, 0.024, -0.041, -0.114],
    ("estimated", 1, 0): [0.044, 0.020, -0.055, 0.011, 0.045, 0.072, 0.091, 0.076],
    ("estimated", 1, 10): [-0.055, 0.014, -0.037, -0.054, -0.121, 0.022, 0.071, -0.011],
    ("estimated", 2, 0): [0.064, 0.020, -0.063, -0.015, 0.024, 0.113, 0.040, 0.224],
    ("estimated", 2, 10): [-0.067, 0.031, -0.057, -0.080, -0.124, 0.069, 0.030, 0.002],
}
# RMSE over the paper's (lowest, highest), and the gap in bias over the paper's RMSE. The paper
# gives no start or stopping rule for EM, so estimated scores get more room.
TOLERANCES = {"known": (0.85, 1.15, 0.2), "estimated": (0.8, 1.5, 0.45)}


def true_curve(truth, index):
    return np.array([truth["mte"](group, u, **AT) for group, u in index])


def summarise(report, title, frames, truth, floor=0.89):
    """Show the performance of curves or effects, and check their coverage."""
    index = frames[0].index
    true = true_curve(truth, index) if index.nlevels == 2 else [truth[name] for name in index]
    table = performance(frames, true)
    report.show(title, table)
    report.check(f"{title}, coverage", table["coverage"], floor, 1)
    return table


def table1_draw(seed):
    data, truth = mr.simulate.latent_groups(seed=seed)
    fit = mr.group_mte(FORMULA, data, seed=seed)
    # Passing the fitted scores back gives the feasible estimates without refitting the mixture.
    models = {
        "known": mr.GroupMTE(FORMULA, data, scores=["p1", "p2"], shares=[0.6, 0.4]),
        "estimated": mr.GroupMTE(FORMULA, data, scores=fit.scores, shares=fit.shares),
    }
    draw = {"curve": fit.curve(POINTS, at=AT), "effects": fit.effects()}
    for scores, knots, ridge in PAPER_RMSE:
        paper = models[scores].fit(knots=knots, ridge=ridge, basis="paper", vcov="none")
        draw[scores, knots, ridge] = paper.curve(POINTS, at=AT)["estimate"].to_numpy()
    band = fit.curve(GRID, at=AT, band="uniform")
    true = true_curve(truth, band.index)
    draw["band"] = ((band["conf_low"] <= true) & (true <= band["conf_high"])).all()
    draw["power"] = fit.tests().loc["Equal MTE curves", "p_value"] < 0.05
    draw["two groups"] = fit.compare()["bic"].idxmin() == "This model"
    return draw


def groups_table1(runner, report):
    """Table 1(a) at n = 4,000, and the default fit's coverage."""
    draws, truth = runner.replicate(table1_draw), mr.simulate.latent_groups(1).truth
    index = draws[0]["curve"].index
    for key, paper_rmse in PAPER_RMSE.items():
        errors = np.array([draw[key] for draw in draws]) - true_curve(truth, index)
        bias, rmse = errors.mean(axis=0), np.sqrt((errors**2).mean(axis=0))
        title = "{} scores, {} knot(s), ridge {}".format(*key)
        rows = {"bias": bias, "paper bias": PAPER_BIAS[key], "rmse": rmse, "paper rmse": paper_rmse}
        report.show(title, pd.DataFrame(rows, index).T)
        low, high, gap = TOLERANCES[key[0]]
        report.check("RMSE over the paper's", rmse / paper_rmse, low, high)
        report.check("bias gap over RMSE", np.abs(bias - PAPER_BIAS[key]) / paper_rmse, 0, gap)
    for name in ("curve", "effects"):
        summarise(report, f"default fit, {name}", [draw[name] for draw in draws], truth)
    rates = pd.DataFrame(draws)[["band", "power", "two groups"]].mean()
    report.check("uniform band, coverage", rates["band"], 0.89, 1)
    print(f"Equal curves rejected: {rates['power']:.3f}; BIC picks two: {rates['two groups']:.3f}")


def size_draw(seed):
    data, truth = mr.simulate.latent_groups(seed=seed)
    for group in (1, 2):
        data["y"] -= data["d"] * (data["group"] == group) * truth["mte"](group, 0, data["x"])
    return mr.group_mte(FORMULA, data, seed=seed).tests()["p_value"].iloc[:3] < 0.05


def groups_size(runner, report):
    """How often the tests of equal curves reject when the curves are equal."""
    rejections = pd.DataFrame(runner.replicate(size_draw)).mean()
    report.show("Rejections at 5% when the curves are equal", rejections.to_frame("rate"))
    report.check("size", rejections, 0, 0.09)


def recovery_draw(design, seed):
    data, _ = mr.simulate.latent_groups(**design, seed=seed)
    formula, options = FORMULA + " | z3" * ("z3" in data), {"link": design.get("link")}
    if "membership" in design:
        # Keep half of those with high outcomes, and give each cluster a shock when treated.
        rng = np.random.default_rng([seed, 1])
        data["c"] = pd.qcut(data["z1"], 400, labels=False)
        data["y"] += 0.5 * data["d"] * rng.standard_normal(400)[data["c"]]
        data["w"] = np.where(data["y"] > 1, 2.0, 1.0)
        data = data[rng.random(len(data)) < 1 / data["w"]]
        options |= {"membership": "x", "weights": "w", "cluster": "c"}
    fit = mr.group_mte(formula, data, seed=seed, **options)
    first_stage = fit.first_stage().drop(
        ["membership: Intercept", "membership: x"], level="term", errors="ignore"
    )
    return fit.curve(POINTS, at=AT), fit.effects(), first_stage


def recovery(name, runner, report, **design):
    design |= {"n": 20_000, "strength": 2}
    curves, effects, stages = zip(
        *runner.replicate(partial(recovery_draw, design), 100), strict=True
    )
    truth = mr.simulate.latent_groups(**design).truth
    # 0.85 is over four Monte Carlo errors below 0.95 at 100 replications.
    tables = [
        summarise(report, f"{name}, {kind}", list(frames), truth, 0.85)
        for kind, frames in (("curve", curves), ("effects", effects))
    ]
    true = np.column_stack([truth["shares"], truth["first_stage"]]).ravel()
    tables.append(performance(list(stages), true))
    report.show(f"{name}, first stage", tables[-1])
    report.check(f"{name}, first stage, coverage", tables[-1]["coverage"], 0.85, 1)
    table = pd.concat([table.reset_index(drop=True) for table in tables])
    report.check(f"{name}, bias over RMSE", table["bias"].abs() / table["rmse"], 0, 0.45)


def groups_logit(runner, report):
    recovery("logit", runner, report, link="logit")


def groups_three(runner, report):
    recovery("three", runner, report, shares=(0.4, 0.3, 0.3))


def groups_survey(runner, report):
    """Shares that depend on x, with informative weights and clustered shocks."""
    recovery("survey", runner, report, membership=0.5)


def late_draw(seed):
    data = mr.simulate.latent_groups(binary=True, seed=seed).data
    return mr.group_late("y ~ d | 1 | z1 | z2", data).effects()


def groups_late(runner, report):
    truth = mr.simulate.latent_groups(1, binary=True).truth
    summarise(report, "group_late", runner.replicate(late_draw), truth, 0.91)


STUDIES = [groups_table1, groups_size, groups_logit, groups_three, groups_survey, groups_late]
