"""The summary of `uqe`."""

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.propensity.support import Support
from mtereg.report.effect_names import in_words
from mtereg.report.numbers import format_number, format_p_value
from mtereg.report.summary import Fact, Section
from mtereg.unconditional.estimator import Estimator


def sections(
    effects: pd.DataFrame, root_n: pd.Series, bias: pd.DataFrame, estimator: Estimator
) -> list[Section]:
    """The effects with their root-n tests, and what ignoring selection would give."""
    effects = effects.drop(columns="statistic")
    effects["Root-n p"] = root_n.map(format_p_value)
    note = (
        "Per unit of take-up: divide by 100 for one more percentage point treated. The "
        "root-n p tests for no effect without dividing by the density."
    )
    if not estimator.shift.loadings.size:
        note += " A shift in the index takes the first stage's link as true; bounds() does without."
    apparent = bias.drop(columns="effect").rename(columns=str.capitalize)
    return [
        Section("Effect on", in_words(effects), note),
        Section("Ignoring selection", in_words(apparent)),
    ]


def facts(
    estimator: Estimator, levels: FloatArray, policy: str, derivative: pd.Series, support: Support
) -> list[Fact]:
    """The summary's lines on the policy, the series and the first stage."""
    series = f"degree {estimator.basis.degree} in the propensity score"
    if estimator.basis.robust:
        series = f"doubly robust, of degree {estimator.basis.degree}"
    elif estimator.basis.index is not None:
        series += " and the covariates' index"
    if estimator.basis.interact:
        series += f", up to degree {estimator.basis.interact} times the covariates"
    if estimator.ridge:
        series += f", ridge {estimator.ridge:g}"
    if added := estimator.basis.added:
        series += f"; adds {', '.join(added.names)}"
    if estimator.basis.dense_end:
        series += "; adds terms for a skewed instrument"
    bandwidths, fourth_order = estimator.kernels(levels)
    span = " to ".join(dict.fromkeys(f"{h:.4g}" for h in (bandwidths.min(), bandwidths.max())))
    kernel = "fourth-order" if fourth_order.any() else "normal"
    stage = f"{estimator.stage.label}; average derivative {format_number(derivative['estimate'])}"
    if np.isfinite(derivative["std_error"]):
        stage += f" (std. err. {format_number(derivative['std_error'])})"
    return [
        ("Policy", policy),
        ("Series", series),
        ("Density", f"{kernel} kernel; bandwidth {span}"),
        ("Propensity", stage),
        ("Support", support.describe()),
    ]
