"""The fits on which the contract is checked. A new estimator or method is one more `Case`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

import mtereg as mr
from benchmarks.scorecard.designs import dte_populations, lee


@dataclass(frozen=True)
class Units:
    """The outcome was recorded as `origin + scale * y`. The methods undo that in a frame."""

    scale: float = 1.0
    origin: float = 0.0

    def effect(self, frame, power=1):
        return frame.div(self.scale ** np.asarray(power, dtype=float), axis=0)

    def level(self, frame):
        errors = frame.columns.str.contains("_se$|std_error")
        return (frame - self.origin * ~errors) / self.scale


def effects_and_curve(fit, units):
    return [units.effect(fit.effects()), units.effect(fit.curve([0.1, 0.3, 0.5, 0.8]))]


@dataclass(frozen=True, eq=False)
class Case:
    """A call on a sample that suits it.

    Attributes:
        draw: Makes the sample, whose outcome is `y`.
        answers: From a fit and its outcome's `Units`, the frames that checks compare, in the
            original units.
        later: From a fit, frames that need the stored data or model again.
        by_row: From a fit, output that is labelled like the user's rows.
        recoded: Other units or codes for columns, which must change no answer.
        outcome_units: The changes of the outcome to try.
        refuses: The values of `vcov` that this call does not offer.
        fixed: Options that fix what would otherwise depend on the number of rows.
        tolerance: Relative tolerances by the check's name, where the default is too strict.
        exempt: By the check's name, why it must fail.
    """

    name: str
    estimator: Callable
    formula: str
    draw: Callable[[], pd.DataFrame]
    options: Mapping = field(default_factory=dict)
    answers: Callable = effects_and_curve
    later: Callable = lambda fit: []
    by_row: Callable = lambda fit: []
    recoded: Mapping = field(default_factory=dict)
    outcome_units: tuple[Units, ...] = (Units(1e-9), Units(1e9, 5e10), Units(1, 1e4))
    refuses: tuple[str, ...] = ()
    fixed: Mapping = field(default_factory=dict)
    tolerance: Mapping[str, float] = field(default_factory=dict)
    exempt: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def data(self):
        """The sample, with weights, clusters and strata that have no bearing on the outcome."""
        data, rng = self.draw(), np.random.default_rng(0)
        site, wave = rng.integers([[24], [30]], size=(2, len(data)))
        count = rng.integers(1, 4, len(data))
        return data.assign(count=count, site=site, wave=wave, region=site // 8)

    def fit(self, data=None, **options):
        data = self.data if data is None else data
        return self.estimator(self.formula, data, **{**self.options, **options})

    @cache  # noqa: B019
    def shared(self, **options):
        """A fit on the whole sample that several checks read."""
        return self.fit(**options)

    def variant(self, name, **changes):
        return replace(self, name=f"{self.estimator.__name__}-{name}", **changes)


def roy(n=2000, seed=3):
    data, rng = mr.simulate.roy(n, seed=seed).data, np.random.default_rng(4)
    return data.assign(x2=rng.standard_normal(n), g=rng.choice(list("abcd"), n))


def judges():
    """Two courts whose ten judges treat from 5% to 95% of cases, so that little is extrapolated."""
    rng, judge = np.random.default_rng(0), np.arange(5000) % 20
    (x, e), u, court = rng.standard_normal((2, 5000)), rng.random(5000), judge // 10
    d = u < np.linspace(0.05, 0.95, 10)[judge % 10]
    y = 0.2 * court + 0.8 * x + u + d * (1.5 + x / 2 - u) + e
    return pd.DataFrame({"y": y, "d": d, "x": x, "judge": judge, "court": court})


def group_answers(fit, units):
    return [*effects_and_curve(fit, units), units.level(fit.responses([0.4]))]


def uqe_answers(fit, units):
    frames = [fit.effects(), fit.effects(component="selection"), fit.mte(0.5, [0.3, 0.6])]
    return [units.effect(frame, 1 + (frame.index == "variance")) for frame in frames]


def lee_answers(fit, units):
    curve = fit.curve()
    rates = curve.pop("selection_rate").to_frame("estimate")
    return [units.effect(fit.effects()), units.level(curve), rates]


def dte_effects(fit, units):
    return [units.effect(fit.effects(), [1, 0, 2, 1])]


def dte_answers(fit, units):
    types = fit.type_effects()
    quantity = types.index.get_level_values("quantity")
    return [
        *dte_effects(fit, units),
        fit.curve(np.array([0.0, 0.2, 2.0]) * units.scale),
        units.effect(fit.quantiles([0.2, 0.7])),
        units.effect(fit.adjusted_ate(0.5 / units.scale)),
        units.effect(fit.effects_by_baseline(3)),
        types[quantity == "share"],
        units.effect(types[quantity == "effect"]),
        units.level(types[quantity.str.startswith("mean")]),
    ]


def latent_types(floor=-np.inf):
    data = mr.simulate.latent_types(1500, proxies="continuous", seed=3).data
    return data.assign(y=data["y"].clip(floor), x=data["x"].clip(2 * floor))


def continuous_types():
    data = dte_populations.controlled(1000, np.random.default_rng(0))
    return data.assign(y=data["y"].clip(-1).round(2))


FOLDS = dict.fromkeys(
    ("repeated_rows", "clustered_copies", "two_ways_and_strata"),
    "The folds are dealt by row or by cluster, so copies and clusters change them.",
)
ONLY_INTERVALS = {"two_ways_and_strata": "These bounds have no covariance matrix."}

MTE = Case(
    "mte",
    mr.mte,
    "y ~ d | x + I(x^2) + x2 | z",
    roy,
    later=lambda fit: [fit.prte({"z": lambda z: z + 1})],
    by_row=lambda fit: [fit.scores],
    recoded={"x": lambda t: 2000 + 3 * t.x, "x2": lambda t: 1e-7 * t.x2, "z": lambda t: -1e8 * t.z},
)
JUDGES = MTE.variant(
    "judges",
    formula="y ~ d | x | factor(judge)",
    draw=judges,
    later=lambda fit: [fit.prte(lambda p: p + 0.05), fit.effects(subgroup="x > 0")],
    recoded={"judge": lambda t: "J" + (7 * t.judge % 113).astype(str)},
    # Kolesar's form of UJIVE moves a little with the outcome's origin.
    outcome_units=(Units(1e-9), Units(1e9)),
    exempt=FOLDS,
)
MTE_BOUNDS = Case(
    "mte_bounds",
    mr.mte_bounds,
    "y ~ d | center(x) | z",
    partial(roy, 1500, seed=0),
    {"shape": "polynomial"},
    answers=lambda fit, units: [units.effect(fit.effects()), units.effect(fit.late(0.2, 0.99))],
    later=lambda fit: [fit.prte({"z": 1})],
    by_row=lambda fit: [fit.scores],
    recoded={"x": lambda t: 1990 - t.x / 50},
    refuses=("bootstrap",),
    tolerance={"clustered_copies": 0.02},  # the intervals differ slightly
    exempt=ONLY_INTERVALS,
)
SPLINE_BOUNDS = MTE_BOUNDS.variant(
    "default",
    options={},
    answers=lambda fit, units: [units.effect(fit.late(0.2, 0.99))],
    tolerance={"repeated_rows": 1e-4},
    exempt=ONLY_INTERVALS | {"clustered_copies": "A fault: copies get other tests and intervals."},
)
GROUP_MTE = Case(
    "group_mte",
    mr.group_mte,
    "y ~ d | x | z1 | z2",
    lambda: mr.simulate.latent_groups(3000, strength=2, seed=1).data,
    {"starts": 3},
    answers=group_answers,
    later=lambda fit: [fit.prte({"z1": 0})],
    by_row=lambda fit: [fit.posterior()],
    recoded={"x": lambda t: 2000 + 5 * t.x, "z1": lambda t: 1e7 * t.z1, "z2": lambda t: 3 - t.z2},
)
GROUP_LATE = Case(
    "group_late",
    mr.group_late,
    "y ~ d | 1 | z1 | z2",
    lambda: mr.simulate.latent_groups(4000, binary=True, strength=2).data,
    answers=lambda fit, units: [units.effect(fit.effects())],
    recoded={"z1": lambda t: t.z1 + 1, "z2": lambda t: t.z2 == 1},
)
UQE = Case(
    "uqe",
    mr.uqe,
    "y ~ d | x + I(x^2) | z1 + I(z1^2) + z2",
    lambda: mr.simulate.policy_shift(1000, covariates=1, instruments=2, seed=3).data,
    answers=uqe_answers,
    later=lambda fit: [fit.mte([0.2, 0.8]), fit.bias()],
    by_row=lambda fit: [fit.scores],
    recoded={"x": lambda t: 2000 + t.x, "z1": lambda t: 1e7 - 1e4 * t.z1},
    fixed={"bandwidth": 0.3, "functionals": ["variance", "iqr"]},
)
GRID = {"grid": [0.2, 0.5, 0.8]}
LEE = Case(
    "lee_bounds",
    mr.lee_bounds,
    "y ~ d",
    lambda: mr.simulate.selected_doses(1500, covariates=True, seed=1).data,
    GRID,
    answers=lee_answers,
    later=lambda fit: [fit.curve([0.65, 0.5, 0.35])],
    by_row=lambda fit: [fit.sufficient_doses()],
    recoded={"x2": lambda t: t.x2 / 1e4},
    fixed={"bandwidth": 0.1, "grid": None},
)
ADJUSTED = LEE.variant(
    "pooled", formula="y ~ d | x1 + x2", options=GRID | {"folds": 2}, fixed={}, exempt=FOLDS
)
DTE = Case(
    "dte",
    mr.dte,
    "y ~ d | x | z",
    latent_types,
    {"types": 3},
    answers=dte_answers,
    later=lambda fit: [fit.quantiles(), fit.type_distributions()],
    recoded={"x": lambda t: np.exp(t.x), "z": lambda t: t.z**3},
    outcome_units=(Units(1e-9), Units(1e9), Units(1, 1e7)),
    tolerance={"clustered_copies": 0.05},  # for the errors of effects_by_baseline
    exempt={"two_ways_and_strata": "The median's error is not linear in a covariance."},
)

CASES = [
    MTE,
    MTE.variant("interact", options={"degree": 2, "interact": True}),
    MTE.variant("liv", options={"method": "liv", "shape": "spline", "trim": "support"}),
    MTE.variant("separate", options={"method": "separate", "shape": "normal", "common": "g"}),
    MTE.variant("contrast", options={"method": "contrast", "degree": 2, "common": "g"}),
    MTE.variant("mle", options={"method": "mle", "trim": 0.02}),
    MTE.variant(
        "semiparametric",
        options={"method": "semiparametric", "vcov": "none", "common": "g"},
        refuses=("analytic",),
        exempt={"two_ways_and_strata": "The method has no analytic errors."},
    ),
    JUDGES,
    JUDGES.variant("absorb", options={"absorb": "court"}),
    MTE_BOUNDS,
    SPLINE_BOUNDS,
    SPLINE_BOUNDS.variant(
        "decreasing", options={"shape": "spline", "degree": 2, "decreasing": "MTE"}
    ),
    GROUP_MTE,
    GROUP_MTE.variant("knots", options={"knots": [0.5], "starts": 1}),
    GROUP_MTE.variant(
        "endogenous",
        draw=lambda: mr.simulate.latent_groups(4000, endogenous_membership=True).data,
        options={"membership": "x + w", "endogenous_membership": True, "starts": 1},
    ),
    GROUP_LATE,
    GROUP_LATE.variant("covariates", formula="y ~ d | x | z1 | z2"),
    UQE,
    # A ridge penalises x and its square, and so depends on the origin of x.
    UQE.variant(
        "ridge", options={"interact": 1, "ridge": 1e-3}, recoded={"x": lambda t: -1e4 * t.x}
    ),
    LEE,
    LEE.variant("plug-in", options=GRID | {"bandwidth": "plug-in", "folds": 3}, exempt=FOLDS),
    ADJUSTED,
    ADJUSTED.variant("lasso", options=ADJUSTED.options | {"nuisance": "lasso"}),
    LEE.variant(
        "compliers",
        formula="y ~ d | 1 | z",
        draw=lambda: mr.simulate.selected_doses(4000, levels=2, compliers=0.6).data,
        options={},
        later=lambda fit: [],
        recoded={"z": lambda t: t.z == 1},
        fixed={},
    ),
    LEE.variant(
        "strata",
        formula="y ~ d | x | z",
        draw=lambda: lee.Stratified(40, 40).data(0).rename(columns={"site": "block"}),
        options={"absorb": "block"},
        later=lambda fit: [],
        recoded={"z": lambda t: 1 - t.z, "x": lambda t: 1990 + t.x / 50},
        fixed={},
        exempt={"two_ways_and_strata": "The allowance for small strata depends on the clusters."},
    ),
    DTE,
    DTE.variant("mass-points", draw=partial(latent_types, 0.5)),
    DTE.variant(
        "strata",
        draw=lambda: dte_populations.schools(2000, np.random.default_rng(0)),
        options={"types": 2, "starts": 2, "absorb": "school"},
        answers=dte_effects,
        recoded={"x": lambda t: 1990 + t.x / 50, "school": lambda t: "S" + t.school.astype(str)},
        # The latent classes add one row to each stratum, which counts for less among copies.
        tolerance={"repeated_rows": 0.01, "clustered_copies": 0.05},
    ),
    DTE.variant(
        "sieve",
        draw=continuous_types,
        options={"types": "continuous", "covariates": "g"},
        answers=dte_effects,
        later=lambda fit: [fit.quantiles()],
        recoded={"x": lambda t: np.exp(t.x)},
        outcome_units=(Units(1e6, 1e7),),
        tolerance={"repeated_rows": 0.03, "clustered_copies": 0.03},  # copies move the sieve
    ),
]
