"""Speed and memory of `mte` with absorbed fixed effects and judges."""

from functools import partial

import numpy as np
import pandas as pd

import mtereg as mr
from benchmarks.measure import Line, peak_megabytes, seconds


def courts(n, effects, judges, per_court=None):
    """Judges sit in one court each, or else are spread over all the fixed effects."""
    rng = np.random.default_rng(0)
    cell, judge = rng.integers(effects, size=n), rng.integers(judges, size=n)
    if per_court:
        judge = cell % (judges // per_court) * per_court + judge % per_court
    own, level = rng.uniform(-0.2, 0.2, judges)[judge], rng.uniform(-0.1, 0.1, effects)[cell]
    x, k = rng.uniform(-1, 1, n), rng.random(n) - 0.5
    d = own + level + 0.05 * x > k
    y = 3 * level + x + 2 * k + d * (1 - 1.2 * k) + rng.standard_normal(n)
    return pd.DataFrame({"y": y, "d": d * 1, "x": x, "z": own, "cell": cell, "judge": judge})


def effects(data, instrument="factor(judge)"):
    return mr.mte(f"y ~ d | x | {instrument}", data, absorb="cell").effects()


def scaling(n):
    return partial(effects, courts(n, n // 20, n // 200, 10))


def judges():
    import pyfixest as pf

    data = courts(100_000, 1000, 500)

    def peer():
        pf.feols("y ~ x | cell | d ~ z", data, vcov="hetero").tidy()
        pf.feglm("d ~ x + z | cell", data, family="probit").tidy()

    peer()  # it compiles on its first call
    own, other = seconds(partial(effects, data, "z")), seconds(peer)
    measured = f"{own:.2f} s; pyfixest's 2SLS and probit {other:.2f} s"
    yield Line("1,000 absorbed effects, 100,000 rows", measured, "no slower", own <= other)
    for per_court, words in ((10, "in courts of ten"), (None, "all linked")):
        run = partial(effects, courts(1_000_000, 50_000, 5000, per_court))
        time, memory = seconds(run), peak_megabytes(run)
        work = f"1,000,000 rows, 50,000 effects, 5,000 judges {words}"
        measured = f"{time:.1f} s, {memory:,.0f} MB"
        yield Line(work, measured, "30 s, 2,000 MB", time < 30 and memory < 2000)
