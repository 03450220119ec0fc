"""The tables and sentences of the summary."""

import math
from collections.abc import Iterator

import pandas as pd

from mtereg.distribution.estimator import Estimator
from mtereg.distribution.targets import estimands
from mtereg.inference.tests import tests_frame
from mtereg.report.effect_names import in_words
from mtereg.report.summary import Fact, Footer, Section

ASSUMPTION = (
    "Y(1) and Y(0) are independent within a type. This is untestable. The ATE does not need "
    "it; the rest of the effect's distribution does."
)
SELECTION = "not randomised: it may depend on the type, but not otherwise on the outcomes"


def sections(
    estimator: Estimator, effects: pd.DataFrame, compared: pd.DataFrame | None, absorbs: bool
) -> Iterator[Section]:
    """The effects, the check of the ATE, any finite types, and the falsification tests."""
    fit, law = estimator.fit, estimator.law()
    note = "Winners have Y(1) > Y(0); a tie does not count as a win."
    if (tied := estimands.winners(0.0, law).values[1]) >= 0.001:
        note += f" Tied: {tied:.1%}."
    yield Section("Y(1) - Y(0)", in_words(effects), note)
    if compared is not None:
        adjusted = len(law.cells) > 1 or fit.covariates is not None
        given = " within strata" if absorbs else ", adjusted for the covariates," * adjusted
        note = f"The difference in the arms' means{given}"
        note += " needs no types. The gap is the ATE less it."
        yield Section("Check of the ATE", in_words(compared.iloc[1:]), note)
    if fit.profiles is not None:
        columns = ["Share", "Mean Y(0)", "Mean Y(1)", "Mean effect"]
        values = estimands.by_type(law).values.reshape(-1, len(columns))
        note = "Types are matched across covariate cells by their order." * (len(law.cells) > 1)
        yield Section("Type", pd.DataFrame(values, fit.profiles.columns, columns), note)
    if fit.tests:
        yield Section("Falsification test", tests_frame(fit.tests))


def facts(estimator: Estimator) -> Iterator[Fact]:
    """The summary's lines on the people described, the method and the assumptions."""
    if words := subgroup_label(estimator):
        yield "Subgroup", f"{words} ({estimator.law().share:.1%} of all)"
    if not estimator.fit.randomised:
        yield "Assignment", SELECTION
    yield from (*estimator.fit.facts, ("Assumption", ASSUMPTION))


def footer(estimator: Estimator) -> Footer:
    """A table's rows on the strength of identification and on any subgroup."""
    name, strength = next(iter(estimator.fit.diagnostics.items()))
    rows: Footer = {name.replace("_", " ").capitalize(): strength}
    return rows | {"Subgroup": words} if (words := subgroup_label(estimator)) else rows


def subgroup_label(estimator: Estimator) -> str:
    """The words for any subgroup, such as "treated, x <= 0.5"."""
    chosen, proxy = estimator.subgroup, estimator.fit.variables[1].name
    words = [] if chosen.treated is None else ["treated" if chosen.treated else "untreated"]
    if chosen.limits is not None:
        low, high = chosen.limits
        between = f"{low:g} < " * math.isfinite(low) + f"{proxy} <= {high:g}"
        words.append(between if math.isfinite(high) else f"{proxy} > {low:g}")
    return ", ".join(words)
