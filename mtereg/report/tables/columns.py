"""What a table takes from one result."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeGuard

import pandas as pd

from mtereg.report.result import Result

OBSERVATIONS = "Observations"
CLUSTERS = "Clusters"
METHOD = "Method"
VARIANCE = "Std. errors"
DRAWS = "Bootstrap draws"
STRENGTH = "First-stage F"


@dataclass(frozen=True, eq=False)
class Column:
    """One result's estimates and description.

    Attributes:
        outcome: The outcome's name.
        treatments: The treatment, or another package's endogenous regressors.
        panels: Estimate or bound frames by panel; another package's result has no "effects".
        footer: The values of the footer's rows, None where one does not apply.
        treated: The value that counts as treated, where it is not 1.
        gap_reason: Why the missing estimates are not identified.
    """

    outcome: str
    treatments: tuple[str, ...]
    panels: Mapping[str, pd.DataFrame]
    footer: Mapping[str, object]
    treated: str | None = None
    gap_reason: str | None = None


def own_column(result: Result, level: float) -> Column:
    """The column of one of our results, with intervals at `level`."""
    result, info = result._at_level(level), result._info
    # A column is narrow, so the summary's words for the variance are cut to one or two.
    variance, draws = info.variance.removeprefix("analytic, "), None
    if found := re.fullmatch(r"(.*bootstrap), (.*) draws", variance):
        variance, draws = found.groups()
    counts = info.sample.cluster_counts
    footer = {
        OBSERVATIONS: result.nobs,
        CLUSTERS: " / ".join(map(str, counts)) if len(counts) > 1 else info.sample.n_clusters,
        METHOD: info.method,
        VARIANCE: variance[:1].upper() + variance[1:],
        DRAWS: draws,
        **result._footer(),
    }
    sample, panels = info.sample, {"coefficients": result.tidy(), **result._panels()}
    treatments, reason = (sample.treatment,), result._gap_reason()
    return Column(sample.outcome, treatments, panels, footer, sample.treated, reason)


def is_estimate_frame(value: object) -> TypeGuard[pd.DataFrame]:
    """Whether this is a frame of estimates or bounds, as a result's methods give."""
    needed = ({"estimate", "std_error"}, {"lower", "upper"})
    return isinstance(value, pd.DataFrame) and any(names <= set(value) for names in needed)


def by_type(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A frame of `compliers()` as one for each type, with all the rows in their order."""
    rows = frame.index.unique("variable")
    types = frame.index.unique("type")
    return {kind: pd.DataFrame(frame.xs(kind, level="type")).reindex(rows) for kind in types}


def describes_types(value: object) -> bool:
    """Whether this holds the shares and means of `compliers()`, for which stars mean nothing."""
    return is_estimate_frame(value) and "variable" in value.index.names
