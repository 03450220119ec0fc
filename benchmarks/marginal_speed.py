"""Speed and memory targets of `mte`, beside pymte."""

from functools import partial

import numpy as np
import pandas as pd

import mtereg as mr
from benchmarks.measure import Line, in_turns, peak_megabytes, seconds

COVARIATES = [f"x{j}" for j in range(1, 11)]
TERMS = " + ".join(COVARIATES)
FORMULA = f"y ~ d | {TERMS} | z"


def wide_data(n):
    """A Roy sample with ten covariates, as 13 float columns."""
    rng = np.random.default_rng(0)
    x, (z, v, noise) = rng.standard_normal((10, n)), rng.standard_normal((3, n))
    total = x.sum(axis=0)
    d = 0.15 * total + 0.8 * z > v
    y = 0.3 * total + d * (1 + 0.1 * total - 0.8 * v) + noise
    return pd.DataFrame({"y": y, "d": d * 1.0, **dict(zip(COVARIATES, x, strict=True)), "z": z})


def effects(data, formula=FORMULA, **options):
    return mr.mte(formula, data, **options).effects()


def scaling(n):
    """A default fit on n ready rows."""
    return partial(effects, wide_data(n))


def _beside(work, ours, name, peer, target):
    own, other = seconds(ours), seconds(peer)
    measured = (
        f"{other / own:.1f} times faster: {own:.2f} s and {peak_megabytes(ours):,.0f} MB; "
        f"{name} {other:.2f} s and {peak_megabytes(peer):,.0f} MB"
    )
    return Line(work, measured, f"{target} times faster", other / own >= target)


def peers():
    import pymte

    data = wide_data(1_000_000)
    ours = partial(effects, data)
    point = partial(effects, data, method="semiparametric", vcov="none")
    own, ratio = seconds(point), seconds(point) / seconds(ours)
    work = "Semiparametric point estimates, 1,000,000 rows"
    yield Line(work, f"{ratio:.1f} times the default fit: {own:.2f} s", "4 times", ratio <= 4)
    small, response = data.head(100_000), f"~ u + {TERMS}"
    arguments = {"m0": response, "m1": response, "propensity": f"d ~ {TERMS} + z"}
    ivmte = partial(pymte.ivmte, small, target="ate", outcome="y", link="probit", **arguments)
    separate = partial(effects, small, method="separate")
    yield _beside("Separate approach, 100,000 rows", separate, "pymte (the ATE alone)", ivmte, 4)


def bootstrap():
    data = wide_data(100_000)
    draws = partial(effects, data, vcov="bootstrap", reps=200)

    def fifty_fits():
        for _ in range(50):
            effects(data)

    # The fits take about as long as the draws and surround them, so a drift in the machine's
    # speed touches both alike.
    effects(data)
    before, serial, after = (
        seconds(run, runs=1) for run in (fifty_fits, partial(draws, n_jobs=1), fifty_fits)
    )
    one = (before + after) / 100
    work = "200 bootstrap draws, 100,000 rows"
    measured = f"{serial / one:.0f} times one fit: {serial:.2f} s"
    yield Line(f"{work}, one core", measured, "100 times", serial <= 100 * one)
    first = seconds(partial(draws, n_jobs=2), runs=1)
    later = seconds(partial(draws, n_jobs=2))
    measured = f"{serial / first:.2f} times faster at first, {serial / later:.2f} once started"
    target = "1.5 times faster once started"
    yield Line("The same on two cores", measured, target, serial >= 1.5 * later)


def jackknife():
    data = mr.simulate.roy(200_000, shape="linear", clusters=50).data
    for method in ("efficient", "contrast", "mle"):
        run = partial(effects, data, "y ~ d | x | z", method=method, cluster="cluster")
        own, analytic = seconds(run), seconds(partial(run, vcov="analytic"))
        measured = f"{own / analytic:.1f} times the analytic fit: {own:.2f} s"
        work = f"Jackknife, 50 clusters, 200,000 rows, {method}"
        yield Line(work, measured, "15 times", own <= 15 * analytic)
    data = mr.simulate.roy(20_000, shape="linear").data

    def stratified(strata):
        pairs = data.assign(psu=data.index % (2 * strata), stratum=data.index % (2 * strata) // 2)
        design = {"cluster": "psu", "strata": "stratum", "vcov": "jackknife"}
        return seconds(partial(effects, pairs, "y ~ d | x | z", **design))

    own, few = stratified(1000), stratified(50)
    measured = f"{own / few:.1f} times that with 50 strata: {own:.2f} s"
    yield Line("Jackknife, 1,000 strata, 20,000 rows", measured, "1.5 times", own <= 1.5 * few)


def outcomes():
    data, names = wide_data(300_000), [f"y{j}" for j in range(10)]
    noise = np.random.default_rng(1).standard_normal((10, len(data)))
    data = data.assign(**{name: data["y"] + e for name, e in zip(names, noise, strict=True)})
    right = FORMULA.partition("~")[2]
    own, apart = in_turns(
        lambda: str(mr.mte(f"{' + '.join(names)} ~{right}", data)),
        lambda: [str(mr.mte(f"{name} ~{right}", data)) for name in names],
        rounds=2,
    )
    measured = f"{own / apart:.2f} of the time of ten fits: {own:.2f} s"
    yield Line("Ten outcomes, 300,000 rows", measured, "0.4", own <= 0.4 * apart)


def fixed_effects():
    data = wide_data(500_000)
    data["county"] = np.random.default_rng(1).integers(301, size=len(data))
    run = partial(effects, data, common="factor(county)")
    first, again, memory = seconds(run, runs=1), seconds(run, runs=1), peak_megabytes(run)
    work = "300 dummies in `common`, 500,000 rows"
    measured = f"{first:.1f} s at first, {again:.1f} s when run again; {memory:,.0f} MB"
    yield Line(work, measured, "15 s, 2,000 MB", first < 15 and memory < 2000)


def ten_million():
    data = wide_data(10_000_000)
    run = partial(effects, data)
    memory = peak_megabytes(run)
    ratio = memory / (data.memory_usage().sum() / 1e6)
    measured = f"{ratio:.2f} times the columns used: {memory:,.0f} MB, {seconds(run):.1f} s"
    yield Line("Extra memory, 10,000,000 rows", measured, "2 times", ratio <= 2)
