import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from mtereg.report import drawing

POINTS = np.linspace(0, 1, 11)
CURVE = pd.DataFrame(
    {"estimate": -POINTS, "conf_low": -POINTS - 1, "conf_high": 1 - POINTS}, index=POINTS
)


def draw(ax, label):
    drawing.draw_curve(ax, CURVE, label)
    drawing.draw_reference(ax, 0.3, "ATE")
    drawing.mark_extrapolation(ax, 0.2, 1.0)
    drawing.draw_support_strip(ax, np.array([np.arange(10.0), np.ones(10)]))
    return drawing.finish(ax, "u", "wage")


def legend(ax):
    return [text.get_text().strip() for text in ax.get_legend().get_texts()]


def test_a_curve_is_drawn_with_its_band_and_rcparams_are_left_alone():
    ax = drawing.new_axes(None)
    before = dict(mpl.rcParams)
    draw(ax, None)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.c_[POINTS, -POINTS])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (-2, 1)
    assert legend(ax) == ["ATE", "Extrapolated", "Treated", "Untreated"]
    assert dict(mpl.rcParams) == before


def test_only_the_region_outside_the_support_is_hatched():
    ax = draw(drawing.new_axes(None), "fit")
    (patch,) = ax.patches
    corners = patch.get_patch_transform().transform(patch.get_path().vertices)[:, 0]
    assert (corners.min(), corners.max()) == (0, 0.2)


def test_two_fits_differ_in_greyscale_and_share_one_legend_and_strip():
    ax = drawing.new_axes(None)
    assert draw(draw(drawing.new_axes(ax), "_men"), "women") is ax
    first, second = (line for line in ax.lines if line.get_label() != "ATE")
    assert first.get_color() != second.get_color()
    assert first.get_linestyle() != second.get_linestyle()
    assert legend(ax) == ["_men", "women", "ATE", "Extrapolated", "Treated", "Untreated"]
    assert [child.get_label() for child in ax.child_axes].count("support") == 1


def test_dollar_signs_are_not_mathematics():
    ax, text = drawing.new_axes(None), r"$\notacommand$"
    drawing.draw_curve(ax, CURVE, text)
    drawing.draw_reference(ax, 1, text + "!")
    drawing.finish(ax, text, text).figure.canvas.draw()
    assert ax.get_xlabel() == r"\$\notacommand\$"


def test_series_of_one_name_are_told_apart_by_their_details_or_by_number():
    ax = drawing.new_axes(None)
    for label, detail in [("A", "line"), ("B", "line"), ("A", "cubic"), ("A", "cubic")]:
        drawing.draw_curve(ax, CURVE, label, detail=detail)
        drawing.finish(ax, "u", "wage")
    assert legend(ax) == ["A, line", "B", "A, cubic (1)", "A, cubic (2)"]
    ax.lines[3].set_label("Mine")
    assert legend(drawing.finish(ax, "u", "wage")) == ["A, line", "B", "A, cubic", "Mine"]


def test_many_series_all_look_different():
    ax = drawing.new_axes(None)
    for _ in range(9):
        drawing.draw_curve(ax, CURVE, "fit", band=False)
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 9


@pytest.mark.parametrize("label", ["Efficient", "A name of far too many words " * 3])
@pytest.mark.parametrize("layout", ["constrained", None])
def test_legends_fit_narrow_panels_and_stay_under_their_titles(label, layout):
    figure = Figure(figsize=(10, 4.5), layout=layout)
    panels = [draw(ax, label) for ax in figure.subplots(1, 3)]
    titles = [ax.set_title("Men") for ax in panels]
    figure.draw_without_rendering()
    assert sum(ax.get_position().width for ax in panels) > 0.6
    for ax, title in zip(panels, titles, strict=True):
        box = ax.get_legend().get_window_extent()
        assert box.width <= ax.bbox.width
        assert title.get_window_extent().y0 >= box.y1 - 3
