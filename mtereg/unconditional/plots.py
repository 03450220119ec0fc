"""Plots of unconditional policy effects."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from mtereg.report import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BIASES = {
    "bias": "Bias",
    "heterogeneity": "Marginal heterogeneity",
    "selection": "Marginal selection",
}


def plot_effects(
    ax: "Axes | None",
    curve: pd.DataFrame,
    apparent: pd.Series,
    mean: float,
    outcome: str,
    label: str | None,
) -> "Axes":
    """The effect by quantile; the first fit on the Axes adds its mean and apparent effects."""
    ax = drawing.new_axes(ax)
    first = not drawing.series_count(ax)
    _draw(ax, curve, label or "Policy effect")
    if first:
        apparent = apparent.sort_index()
        ax.plot(
            apparent.index.to_numpy(),
            apparent.to_numpy(),
            color="black",
            linestyle=":",
            marker="x",
            markersize=4,
            label="Apparent (naive) effect",
        )
        drawing.draw_reference(ax, mean, "Mean effect")
        drawing.draw_reference(ax)
    return drawing.finish(ax, f"Quantile of {outcome}", "Effect per unit of take-up")


def plot_bias(ax: "Axes | None", curves: Mapping[str, pd.DataFrame], outcome: str) -> "Axes":
    """The bias of the apparent effect, with its band, and its two parts."""
    ax = drawing.new_axes(ax)
    for name, label in _BIASES.items():
        _draw(ax, curves[name], label, band=name == "bias")
    drawing.draw_reference(ax)
    return drawing.finish(ax, f"Quantile of {outcome}", "Apparent minus policy effect")


def plot_mte(ax: "Axes | None", curves: Mapping[str, pd.DataFrame], outcome: str) -> "Axes":
    """Quantile MTE curves by name, with bands unless they would crowd each other."""
    ax = drawing.new_axes(ax)
    for name, curve in curves.items():
        drawing.draw_curve(ax, curve, name, band=len(curves) <= 3)
    drawing.draw_reference(ax)
    subject = f"{next(iter(curves))} of {outcome}" if len(curves) == 1 else outcome
    return drawing.finish(ax, "Resistance to treatment, u", f"Marginal effect on {subject}")


def _draw(ax: "Axes", curve: pd.DataFrame, label: str, band: bool = True) -> None:
    drawing.draw_curve(ax, curve.sort_index(), label, band)
    if len(curve) == 1:
        line = ax.lines[-1]
        line.set_marker("o")
        if band:
            ax.vlines(curve.index, curve["conf_low"], curve["conf_high"], color=line.get_color())
