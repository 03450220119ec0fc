"""Speed targets of `mte_bounds`: Angrist and Evans's 209,133 mothers beside pymte, and cells."""

from functools import partial

import numpy as np
from scipy.special import ndtr

import mtereg as mr
from benchmarks.measure import seconds


def effects(formula, data, **options):
    return mr.mte_bounds(formula, data, **options).effects()


def scaling(n):
    """A default fit on n ready rows, with its intervals."""
    return partial(effects, "y ~ d | x | z", mr.simulate.roy(n).data)


def with_cells(count, covariates="factor(s)"):
    """A printed fit with curves by the levels of s, or its binary digits; z is binary."""
    rng, n = np.random.default_rng(0), 20_000
    s, z, u = rng.integers(count // 2, size=n), rng.integers(2, size=n), rng.random(n)
    d = u < ndtr(z - 0.5 + 0.05 * s)
    data = {"y": 0.1 * s + 0.5 * u + d * (1 - u) + rng.standard_normal(n), "d": d, "s": s, "z": z}
    data |= {"a": s % 2, "b": s // 2 % 2, "c": s // 4}
    return lambda: str(mr.mte_bounds(f"y ~ d | {covariates} | z", data, interact=True))


def cases():
    """(name, run, limit in seconds). pymte's limit is its time for the ATT without an interval."""
    import pymte

    data = pymte.load_ae()
    peer = partial(
        pymte.ivmte,
        data,
        target="att",
        m0="~ u + yob",
        m1="~ u + yob",
        ivlike="worked ~ morekids + samesex + morekids:samesex",
        propensity="morekids ~ samesex + yob",
    )
    ours, limit = partial(effects, "worked ~ morekids | yob | samesex", data), seconds(peer)
    same = partial(ours, shape="polynomial", propensity="logit", moments="morekids*samesex")
    work = "mte_bounds, Angrist-Evans, three targets with intervals, {} (target: pymte's ATT alone)"
    yield work.format("pymte's model"), same, limit
    yield work.format("defaults"), ours, limit
    work = "mte_bounds, interact=True, 20 cells, printed"
    yield work, with_cells(20), 3.0
    yield f"{work} (target: 8 times 10 cells)", with_cells(20), 8 * seconds(with_cells(10))
    work = "mte_bounds, interact=True, three binary covariates (16 cells), printed"
    yield work, with_cells(16, "a + b + c"), 3.0
