"""Figures of an MTE fit."""

from typing import TYPE_CHECKING

import pandas as pd

from mtereg.marginal.fitted import Fitted
from mtereg.report import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RESISTANCE = "Unobserved resistance to treatment, u"


def plot_mte(
    ax: "Axes", fit: Fitted, curve: pd.DataFrame, label: str, band: bool, at_means: bool
) -> "Axes":
    """The curve with its band. The first fit on the Axes also draws its support."""
    first = drawing.series_count(ax) == 0
    drawing.draw_curve(ax, curve, label, band)
    if first:
        drawing.draw_reference(ax)
        drawing.draw_support_strip(ax, fit.histograms)
        if fit.estimator.settings.method != "semiparametric":
            drawing.mark_extrapolation(ax, fit.support.low, fit.support.high)
        if at_means:
            drawing.draw_reference(ax, float(fit.effects.values[0]), "ATE")
    else:
        # One fit's ATE would pass for that of all.
        for line in [line for line in ax.lines if line.get_label() == "ATE"]:
            line.remove()
    ax.set_xlim(0, 1)
    return drawing.finish(ax, _RESISTANCE, f"Marginal effect on {fit.design.info.outcome}")


def plot_weights(ax: "Axes", fit: Fitted, weights: pd.DataFrame) -> "Axes":
    """Each target's weight on the MTE."""
    for name in weights:
        frame = weights[[name]].set_axis(["estimate"], axis=1)
        drawing.draw_curve(ax, frame, str(name), band=False)
    drawing.draw_reference(ax)
    drawing.mark_extrapolation(ax, fit.support.low, fit.support.high)
    ax.set_xlim(0, 1)
    return drawing.finish(ax, _RESISTANCE, "Weight")


def plot_responses(ax: "Axes", fit: Fitted, curves: pd.DataFrame, band: bool) -> "Axes":
    """The mean treated and untreated outcomes by u."""
    for key, label in (("Y1", "Treated, Y(1)"), ("Y0", "Untreated, Y(0)")):
        drawing.draw_curve(ax, pd.DataFrame(curves.loc[key]), label, band)
    drawing.mark_extrapolation(ax, fit.support.low, fit.support.high)
    ax.set_xlim(0, 1)
    return drawing.finish(ax, _RESISTANCE, f"Mean of {fit.design.info.outcome}")
