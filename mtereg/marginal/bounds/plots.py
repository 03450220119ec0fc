"""Figures of MTE bounds."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.marginal.bounds.fit import Fit
from mtereg.propensity.support import arm_histograms
from mtereg.report import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = np.linspace(0, 1, 21)
_INSIDE = 1e-6


def outline(fit: Fit) -> FloatArray:
    """Points that trace the envelope: a grid, the knots, and both sides of each jump."""
    curves = fit.curves
    jumps = curves.breaks.points if curves.degree else curves.knots
    points = np.r_[
        _GRID, curves.knots[~np.isin(curves.knots, jumps)], jumps - _INSIDE, jumps + _INSIDE
    ]
    return np.unique(points.clip(_INSIDE, 1 - _INSIDE))


def plot_envelopes(
    ax: "Axes", fit: Fit, frames: Mapping[str, pd.DataFrame], interval: str | None, effect: bool
) -> "Axes":
    """Shade between each frame's bounds, and more lightly over its interval."""
    first, open_ended = drawing.series_count(ax) == 0, False
    for label, frame in frames.items():
        style, points = drawing.next_style(ax), frame.index.to_numpy(dtype=float)
        lower, upper, low, high = np.where(np.isfinite(frame), frame, np.nan).T
        open_ended |= bool(np.isinf(frame.to_numpy()[:, : 4 if interval else 2]).any())
        ax.plot(points, lower, label=drawing.plain(label), **style)
        del style["gid"]  # both edges are one series
        ax.plot(points, upper, **style)
        ax.fill_between(points, lower, upper, color=style["color"], alpha=0.25, linewidth=0)
        if interval and np.isfinite(high - low).any():
            ax.fill_between(
                points, low, high, color=style["color"], alpha=0.1, lw=0, label=interval
            )
    if open_ended:
        drawing.remark(ax, "Where an edge or the shading is missing, it is infinite.")
    if first:
        if effect:
            drawing.draw_reference(ax)
        weights = fit.design.sampling.weight_vector()
        histograms = arm_histograms(fit.data.stage.scores, fit.design.treatment, weights)
        drawing.draw_support_strip(ax, histograms)
    ax.set_xlim(0, 1)
    subject = f"{'Marginal effect on' if effect else 'Mean of'} {fit.design.info.outcome}"
    return drawing.finish(ax, "Unobserved resistance to treatment, u", subject)
