"""Latent groups: the default fit on the design of Hoshino and Yanagi (2022), and variations."""

from functools import partial

import numpy as np
import pandas as pd

import mtereg as mr
from benchmarks.scorecard import performance

DESIGNS = []

FORMULA = "y ~ d | x | z1 | z2"
POINTS, AT = [0.2, 0.4, 0.6, 0.8], {"x": 0.5}
GRID = np.linspace(0.1, 0.9, 17)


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


def default_draw(seed):
    data, truth = mr.simulate.latent_groups(seed=seed)
    fit = mr.group_mte(FORMULA, data, seed=seed)
    draw = {"curve": fit.curve(POINTS, at=AT), "effects": fit.effects()}
    band = fit.curve(GRID, at=AT, band="uniform")
    true = true_curve(truth, band.index)
    draw["band"] = ((band["conf_low"] <= true) & (true <= band["conf_high"])).all()
    draw["power"] = fit.tests().loc["Equal MTE curves", "p_value"] < 0.05
    draw["two groups"] = fit.compare()["bic"].idxmin() == "This model"
    return draw


def groups_default(runner, report):
    """The default fit's coverage at n = 4,000."""
    draws, truth = runner.replicate(default_draw), mr.simulate.latent_groups(1).truth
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


STUDIES = [groups_default, groups_size, groups_logit, groups_three, groups_survey, groups_late]
