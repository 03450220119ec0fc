"""The tables and sentences of the summary."""

import pandas as pd

from mtereg.distribution.solvers.pairs import JointLaw
from mtereg.distribution.solvers.solution import Subgroup
from mtereg.distribution.targets import estimands
from mtereg.report.summary import Section

ASSUMPTION = (
    "Y(1) and Y(0) are independent within a type. This is untestable. The ATE does not need "
    "it; the rest of the effect's distribution does."
)
SELECTION = "not randomised: it may depend on the type, but not otherwise on the outcomes"


def effects_section(effects: pd.DataFrame, law: JointLaw) -> Section:
    note = "Winners have Y(1) > Y(0); a tie does not count as a win."
    tied = estimands.winners(0.0, law).values[1]
    if tied >= 0.001:
        note += f" Tied: {tied:.1%}."
    return Section("Y(1) - Y(0)", effects, note)


def experiment_section(compared: pd.DataFrame, adjusted: bool) -> Section:
    note = "The difference in the arms' means" + ", adjusted for the covariates," * adjusted
    frame = compared.iloc[1:]
    return Section("Check of the ATE", frame, f"{note} needs no types. The gap is the ATE less it.")


def types_section(law: JointLaw, labels: pd.Index) -> Section:
    values = estimands.by_type(law).values.reshape(len(labels), -1)
    note = "Types are matched across covariate cells by their order." * (len(law.cells) > 1)
    columns = ["Share", "Mean Y(0)", "Mean Y(1)", "Mean effect"]
    return Section("Type", pd.DataFrame(values, labels, columns), note)


def subgroup(chosen: Subgroup, proxy: str) -> str:
    """The words for a subgroup, such as "treated, x <= 0.5"."""
    words = [] if chosen.treated is None else ["treated" if chosen.treated else "untreated"]
    if chosen.limits is not None:
        low, high = chosen.limits
        if high == float("inf"):
            words.append(f"{proxy} > {low:g}")
        else:
            words.append(f"{low:g} < " * (low > -float("inf")) + f"{proxy} <= {high:g}")
    return ", ".join(words)
