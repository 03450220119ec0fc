"""Speed targets of `mte_bounds`: Angrist and Evans's 209,133 mothers, beside pymte."""

from functools import partial

import mtereg as mr
from benchmarks.measure import seconds


def effects(formula, data, **options):
    return mr.mte_bounds(formula, data, **options).effects()


def scaling(n):
    """A default fit on n ready rows, with its intervals."""
    return partial(effects, "y ~ d | x | z", mr.simulate.roy(n).data)


def cases():
    """(name, run, limit in seconds). The limit is pymte's time for the ATT without an interval."""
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
