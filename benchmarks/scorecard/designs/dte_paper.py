"""`dte` on the designs of Shin (2025): Tables 1 to 3, other estimands, tests, its application."""

from functools import partial
from itertools import pairwise
from unittest import mock

import numpy as np
import pandas as pd
from scipy import optimize, special

import mtereg as mr
from benchmarks.scorecard.runs import Runner, performance
from mtereg.distribution.solvers import orthogonal
from mtereg.distribution.solvers.factorisation import conditional

FORMULA = "y ~ d | x | z"
POINTS = [0, 1, 2, 3, 4]
PAPER_BINS = {"y": [0, 2]}
TRUTH = mr.simulate.latent_types(1).truth

# Table 1's RMSE, Table 2's coverage, Table 3's RMSE and the failure rate of its footnote.
PAPER = {
    ("weak", 750): ([14, 23, 25, 20, 14], [971, 975, 970, 962, 940], [34, 30, 37, 40, 25], 472),
    ("weak", 2000): ([9, 15, 16, 12, 8], [951, 959, 960, 959, 954], [29, 21, 29, 32, 19], 334),
    ("strong", 750): ([11, 19, 22, 18, 12], [952, 958, 957, 943, 934], [22, 24, 25, 25, 18], 210),
    ("strong", 2000): ([7, 12, 14, 11, 7], [935, 952, 951, 951, 948], [12, 14, 15, 12, 9], 154),
}


def paper_run(design, n, method, seed):
    data = mr.simulate.latent_types(n, design=design, seed=seed).data
    try:
        fit = mr.dte(FORMULA, data, types=3, bins=PAPER_BINS, method=method)
    except mr.IdentificationError:
        return None
    return fit.curve(POINTS), fit.tests()["p_value"]


def paper_table(design, n, method, runner):
    tried = runner.replicate(partial(paper_run, design, n, method))
    runs = [run for run in tried if run]
    table = performance([curve for curve, _ in runs], TRUTH["cdf"](POINTS))
    return table, 1 - len(runs) / len(tried), pd.DataFrame([tests for _, tests in runs])


def tables(runner, report):
    sizes = {}
    for (design, n), paper in PAPER.items():
        rmse, coverage, evd_rmse, evd_failed = (np.divide(row, 1000) for row in paper)
        name = f"{design}, n = {n}"
        table, failed, p_values = paper_table(design, n, "nmf", runner)
        sizes[name] = (p_values < 0.05).mean()
        table = table.assign(paper_rmse=rmse, paper_coverage=coverage)
        report.show(f"Tables 1 and 2, {name} (failed: {failed:.1%})", table)
        if n == 2000:
            report.check(f"{name}: bias", table["bias"], -0.005, 0.005)
        report.check(f"{name}: RMSE over the paper's", table["rmse"] / rmse, 0.65, 1.25)
        report.check(f"{name}: coverage", table["coverage"], 0.88, 0.99)
        table, failed, _ = paper_table(design, n, "evd", runner)
        title = f"Table 3, {name} (failed: {failed:.1%}; in the paper {evd_failed:.1%})"
        report.show(title, table.assign(paper_rmse=evd_rmse))
    sizes = pd.DataFrame(sizes).T
    report.show("Size of the falsification tests at 5%", sizes)
    report.check("size of the falsification tests", sizes, 0, 0.09)


def baseline_cdf(value):
    return special.ndtr(value - np.array([-1, 0, 1])) @ TRUTH["shares"]


def true_estimands():
    inner = [optimize.brentq(lambda v, p=p: baseline_cdf(v) - p, -5, 5) for p in (1 / 3, 2 / 3)]
    lifted = special.ndtr(np.array([1.5, 2, 2.5]) / [1.5, 1, 0.5]) * special.ndtr([1, 0, -1])
    given = TRUTH["effect_given"]
    return {
        **{name: TRUTH[name] for name in ("ATE", "share_winners", "variance", "median")},
        **{f"quantile {level}": TRUTH["quantile"](level) for level in (0.1, 0.9)},
        "adjusted ATE, aversion 1": TRUTH["ATE"] - TRUTH["variance"] / 2,
        "given Y(0) <= 0": given(-np.inf, 0),
        "given Y(0) > 0": given(0, np.inf),
        **{
            f"given tercile {k}": given(*ends)
            for k, ends in enumerate(pairwise([-np.inf, *inner, np.inf]), 1)
        },
        "share lifted over 0": lifted @ TRUTH["shares"],
        **{f"share of type {k}": share for k, share in enumerate(TRUTH["shares"], 1)},
        **{f"effect in type {k}": effect for k, effect in enumerate(TRUTH["type_effects"], 1)},
    }


def surveyed(seed):
    """500 clusters of 4 that share a type and a treatment; high values of x are undersampled."""
    rng = np.random.default_rng([seed, 1])
    pool = mr.simulate.latent_types(6000, seed=seed).data
    cell = (2 * pool["type"] + pool["d"]).to_numpy()
    kinds, counts = np.unique(cell[-500:], return_counts=True)
    rows = [np.flatnonzero(cell == k)[: 4 * n] for k, n in zip(kinds, counts, strict=True)]
    data = pool.iloc[np.concatenate(rows)].assign(group=np.repeat(np.arange(500), 4))
    chance = np.where(data["x"] == 3, 0.5, 1.0)
    return data.assign(w=1 / chance)[rng.random(len(data)) < chance]


def estimand_run(design, seed):
    if design == "weights and clusters":
        fit = mr.dte(FORMULA, surveyed(seed), types=3, weights="w", cluster="group")
    else:
        data = mr.simulate.latent_types(design="weak", proxies=design.split()[0], seed=seed).data
        fit = mr.dte(FORMULA, data, types=3)
    by_type = fit.type_effects()
    frames = [
        fit.effects(),
        fit.quantiles([0.1, 0.9]),
        fit.adjusted_ate(1),
        fit.effects_by_baseline(cuts=[0]),
        fit.effects_by_baseline(3),
        fit.mean(lambda y1, y0: (y0 <= 0) & (y1 > 0)),
        *(by_type.xs(name, level="quantity") for name in ("share", "effect")),
    ]
    band = fit.curve(np.linspace(-0.5, 4.5, 21), band="uniform")
    truth = TRUTH["cdf"](band.index)
    covered = ((band["conf_low"] <= truth) & (truth <= band["conf_high"])).all()
    return pd.concat(frames, ignore_index=True), covered


def estimands(runner, report):
    truth = true_estimands()
    for design in ("discrete weak proxies", "continuous weak proxies", "weights and clusters"):
        frames, covered = zip(*runner.replicate(partial(estimand_run, design)), strict=True)
        table = performance(frames, list(truth.values())).set_axis(list(truth))
        report.show(f"Other estimands, default bins, {design}", table)
        report.check(f"{design}: coverage", table["coverage"], 0.88, 0.99)
        report.check(f"{design}: coverage of the uniform band", np.mean(covered), 0.88, 0.99)


def test_run(design, seed):
    rng = np.random.default_rng([seed, 2])
    proxies = "continuous" if "continuous" in design else "discrete"
    data = mr.simulate.latent_types(proxies=proxies, seed=seed).data
    treated, draw = data["d"] == 1, rng.random(len(data))
    if design == "treatment raises x for 20%":
        data["x"] = np.minimum(data["x"] + (treated & (draw < 0.2)), 3)
    elif design == "30% of treated type 3 lost":
        data = data[~(treated & (data["type"] == 3) & (draw < 0.3))]
    model = mr.DTE(FORMULA, data)
    fit, ranks = model.fit(), model.choose_types()
    tests = (fit if fit.types == 3 else model.fit(types=3)).tests()
    return {
        "proxy test": tests["p_value"].iloc[0] < 0.05,
        "share test": tests["p_value"].iloc[1] < 0.05,
        "rank 2": ranks["p_value"][2] < 0.05,
        "rank 3": ranks["p_value"][3] < 0.05 if proxies == "continuous" else np.nan,
        "auto = 3": fit.types == 3,
        "ratio = 3": "eigenvalue" in ranks["chosen_by"][3] if proxies == "continuous" else np.nan,
    }


def tests(runner, report):
    designs = ("true model, continuous", "treatment raises x for 20%", "30% of treated type 3 lost")
    rates = {d: pd.DataFrame(runner.replicate(partial(test_run, d))).mean() for d in designs}
    table = pd.DataFrame(rates).T
    report.show("Rejection rates at 5% and choice of K = 3, strong proxies, n = 2000", table)
    report.check("size", table.loc[designs[0], ["proxy test", "share test", "rank 3"]], 0, 0.09)
    report.check("power", [table.iloc[1, 0], table.iloc[2, 1], table.iloc[0, 2]], 0.5, 1)
    report.check("auto finds 3 types", table["auto = 3"], 0.9, 1)


def cluster_run(count, seed):
    """Clusters are treated whole, and about a third of a cluster's rows share a type."""
    rng = np.random.default_rng([seed, 3])
    pool = mr.simulate.latent_types(12_000, proxies="continuous", design="weak", seed=seed).data
    group = np.arange(2000) % count
    common = rng.choice(3, count, p=TRUTH["shares"])[group]
    kind = np.where(rng.random(2000) < 0.3, common, rng.choice(3, 2000, p=TRUTH["shares"]))
    cell, rows = 2 * (kind + 1) + group % 2, np.empty(2000, dtype=int)
    for k in np.unique(cell):
        rows[cell == k] = np.flatnonzero(2 * pool["type"] + pool["d"] == k)[: np.sum(cell == k)]
    fit = mr.dte(
        FORMULA, pool.iloc[rows].assign(group=group), types=3, cluster="group", vcov="none"
    )
    ranks = fit.choose_types()["p_value"]
    return np.array([*fit.tests()["p_value"], ranks[3], ranks[2]]) < 0.05


def clusters(runner, report):
    rates = {n: np.mean(runner.replicate(partial(cluster_run, n)), axis=0) for n in (20, 60)}
    table = pd.DataFrame(rates, ["proxy test", "share test", "rank 3", "rank 2"]).T
    report.show("Rejection rates at 5% by number of clusters, weak proxies, n = 2000", table)
    report.check("size with clusters", table.iloc[:, :3], 0, 0.09)


def wellness_fit(types, seed=None):
    """The paper's bins on the wellness vignette's shortcut; with a seed, on 99% of the rows."""
    y, x, total = "spend_0816_0717", "spend_0715_0716", "spend_0816_0119"
    staff = mr.datasets.load("wellness").dropna(subset=[y, x, total])
    rows = staff if seed is None else staff.sample(frac=0.99, random_state=seed)
    rows = rows.assign(later=(30 * rows[total] - 12 * rows[y]) / 18)
    return mr.dte(f"{y} ~ treat | {x} | later", rows, types=types, bins={"y": 4, "x": 6})


def wellness_at_zero(types, seed):
    return 1 - wellness_fit(types, seed).params["share_winners"]


def wellness_steps(types, _seed):
    """F(0) before the orthogonal correction, after it, and with the paper's derivative."""
    fit = wellness_fit(types)
    (cell,), (solution,) = fit._estimator.law().cells, fit._estimator.fit.solution.cells
    observed = conditional(solution.cells.table(fit._estimator.fit.sampling))
    solve, ours = orthogonal._gauss_newton, fit.curve([0]).iloc[0]
    with mock.patch.object(orthogonal, "_gauss_newton", lambda _, *rest: solve(observed, *rest)):
        other = fit.curve([0]).iloc[0]
    return {
        "smallest singular value": fit.diagnostics["smallest_singular_value"],
        "uncorrected": np.vdot(
            cell.pair_weights.mixture.pair_weights.start, cell.pairs_within(0)[0]
        ),
        "corrected": ours["estimate"],
        "its interval's width": ours["conf_high"] - ours["conf_low"],
        "derivative at the observed table": other["estimate"],
        "that interval's width": other["conf_high"] - other["conf_low"],
    }


def wellness(runner, report):
    found = {}
    for types in (4, 5):
        (steps,) = Runner().replicate(partial(wellness_steps, types), 1)
        subsets = runner.replicate(partial(wellness_at_zero, types), 20)
        found[types] = steps | {"99% of rows: least": min(subsets), "most": max(subsets)}
    report.show("F(0) in the wellness study, by the number of types", pd.DataFrame(found))


DESIGNS = []
STUDIES = [tables, estimands, tests, clusters, wellness]
