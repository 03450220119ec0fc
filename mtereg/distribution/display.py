"""The tables and sentences of the summary."""

import numpy as np
import pandas as pd

from mtereg.distribution.checks.types import WEAK_SINGULAR_VALUE, Diagnostics
from mtereg.distribution.solvers.mixture import FirstStep
from mtereg.distribution.solvers.pairs import JointLaw
from mtereg.distribution.targets import estimands
from mtereg.distribution.targets.profiles import type_index
from mtereg.report.summary import Section

ASSUMPTION = (
    "Y(1) and Y(0) are independent within a type. This is untestable. The ATE does not need "
    "it; the rest of the effect's distribution does."
)


def sections(effects: pd.DataFrame, tests: pd.DataFrame, law: JointLaw) -> list[Section]:
    note = "Winners have Y(1) > Y(0); a tie does not count as a win."
    tied = estimands.winners(0.0, law).values[1]
    if tied >= 0.001:
        note += f" Tied: {tied:.1%}."
    values = estimands.by_type(law).values.reshape(-1, len(estimands.TYPE_QUANTITIES))
    types = pd.DataFrame(
        values, type_index(len(values)), ["Share", "Mean Y(0)", "Mean Y(1)", "Mean effect"]
    )
    untested = ""
    if np.isnan(tests["statistic"]).any():
        untested = "A missing test needs more clusters, or types that each arm identifies alone."
    return [
        Section("Y(1) - Y(0)", effects, note),
        Section("Type", types),
        Section("Falsification test", tests, untested),
    ]


def method(first_step: FirstStep, diagnostics: Diagnostics) -> str:
    if first_step.method == "evd":
        return "eigendecomposition"
    agreeing = diagnostics.agreeing_starts
    return f"nonnegative factorisation; {agreeing} of {first_step.starts} starts agree"


def bins(profiles: pd.DataFrame, names: tuple[str, ...]) -> str:
    count = profiles.index.get_level_values("variable").value_counts()
    outcome = str(count["y0"])
    if count["y0"] != count["y1"]:
        outcome += f" (controls) and {count['y1']} (treated)"
    return f"{names[0]}: {outcome}; {names[1]}: {count['x']}; {names[2]}: {count['z0']}"


def identification(diagnostics: Diagnostics) -> str:
    return (
        f"smallest singular value {diagnostics.smallest_singular_value:.3f} "
        f"(weak below {WEAK_SINGULAR_VALUE:g})"
    )
