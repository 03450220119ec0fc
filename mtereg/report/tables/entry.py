"""`mr.table`: results side by side."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, get_args

from mtereg.errors import OptionError
from mtereg.options import check_choice, check_flag, check_integer, check_number, refuse_unused
from mtereg.report.result import Result
from mtereg.report.tables import layout
from mtereg.report.tables.cells import Below, Stars, Style, checked_stars
from mtereg.report.tables.columns import (
    Column,
    by_type,
    describes_types,
    is_estimate_frame,
    own_column,
)
from mtereg.report.tables.foreign import foreign_column, with_effects
from mtereg.report.tables.grid import Grid, Panel
from mtereg.report.tables.markup import Raw, Text, join
from mtereg.report.tables.output import Table
from mtereg.report.tables.terms import Choice, Labels, choose

PanelName: TypeAlias = Literal["effects", "coefficients", "first_stage"]


def table(
    results: Any,
    *,
    panels: PanelName | Sequence[PanelName] | None = None,
    treatment: str | Sequence[str] | None = None,
    keep: Choice = None,
    drop: Choice = None,
    order: Choice = None,
    labels: Mapping[str, Text] | None = None,
    titles: Sequence[Text] | None = None,
    spans: Mapping[Text, int | Sequence[int]] | Sequence[Text | None] | None = None,
    numbers: bool = True,
    below: Below = "std_error",
    level: float | None = None,
    stars: Stars = True,
    digits: int | None = None,
    rows: Mapping[Text, Any] | None = None,
    footer: bool | Sequence[str] = True,
    notes: Text | Sequence[Text] = (),
    legend: bool = True,
) -> Table:
    """Set results side by side, for the console, a notebook or a paper.

    Args:
        results: One result, a list, or a dict from column titles to results: ours, or those of
            statsmodels, linearmodels and pyfixest. A frame of estimates counts as a result; that
            of `fit.compliers()`, given alone, gets a column for each type.
        panels: Any of "effects", "coefficients" and "first_stage", in the order to show. The
            default is the effects, where a regression shows its coefficient on the treatment;
            regressions with no known treatment show their coefficients.
        treatment: The regressors that stand for the treatment in other packages' results. The
            default is the treatments and endogenous regressors of the table's columns.
        keep: The rows to show, in this order: names, in which `*` stands for any text, or
            compiled regular expressions. A dict gives them by panel and leaves the others whole.
        drop: The rows to leave out, given in the same way.
        order: The rows to move to the top of their panel, given in the same way.
        labels: New words for rows, variables, panel titles and the footer's entries.
        titles: A title for each column.
        spans: Headers over several columns, as {title: column numbers from 1}, or as a title
            for each column, of which equal neighbours merge.
        numbers: Whether to number the columns.
        below: What goes under an estimate: "std_error", "conf_int", "p_value", "statistic" or
            "none". Bounds have no test, so they show their errors in place of one.
        level: The level for `below="conf_int"`. The default is that of the fits.
        stars: True for 0.1, 0.05 and 0.01; other thresholds; {threshold: mark}; or False.
        digits: The decimals. The default is three, and more where an error would print as zero.
        rows: Rows of your own, as {label: a value for each column}.
        footer: True for every row that describes the fits, False for none, or a list of rows.
        notes: Sentences to add under the table.
        legend: Whether the notes name the outcome and explain the brackets and stars.

    Returns:
        A table with `to_latex`, `to_html`, `to_markdown`, `to_text` and `to_frame`. All text is
        escaped for the format, unless it is wrapped in `raw`.

    Examples:
        >>> import mtereg as mr
        >>> data = mr.simulate.roy(2000).data
        >>> model = mr.MTE("y ~ d | x | z", data)
        >>> fits = {name: model.fit(method=name) for name in ("efficient", "liv")}
        >>> effects = mr.table(fits, keep=["ATE", "ATT"])
        >>> source = effects.to_latex(caption="Treatment effects", label="tab:effects")
    """
    check_choice("below", below, get_args(Below))
    if below != "conf_int":
        refuse_unused('without below="conf_int"', level=level)
    if digits is not None:
        digits = check_integer("digits", digits, 0, 15)
    fits, keys = _fits(results)
    if stars is True and all(map(describes_types, fits)):
        stars = False
    style, words = Style(below, checked_stars(stars), digits), Labels(labels)
    if any(map(is_estimate_frame, fits)):
        refuse_unused("to a frame, which has its intervals already", level=level)
    level = _level(fits, level, needed=below == "conf_int")
    columns = [_column(fit, level) for fit in fits]
    columns, names = _panels(columns, panels, treatment)
    chosen = choose({name: layout.all_terms(columns, name) for name in names}, keep, drop, order)
    body, points, bounds = layout.estimate_panels(columns, chosen, style, words)

    width = len(columns)
    sentences: list[Text] = []
    if check_flag("legend", legend):
        outcome = max(column.outcome for column in columns)
        if outcome and layout.one_outcome(columns):
            sentences.append(join("Outcome: ", words.of(outcome), "."))
        under = any(row.continues for panel in body for row in panel.rows)
        sentences += layout.legend(style, level, points, bounds, under)
        sentences += layout.gap_notes(columns, body)
    foot = [] if rows is None else layout.custom_rows(rows, width, style)
    foot += layout.footer_rows(columns, footer, style, words)
    headers = []
    if check_flag("numbers", numbers):
        headers.append(layout.one_for_each("numbers", [f"({j + 1})" for j in range(width)], width))
    if (named := keys if titles is None else titles) is not None:
        headers.append(layout.one_for_each("titles", named, width))
    return Table(
        Grid(
            width,
            () if spans is None else layout.spanning_headers(spans, width),
            tuple(headers),
            (*body, Panel(None, tuple(foot))) if foot else tuple(body),
            (*sentences, *_texts("notes", notes)),
        )
    )


def _fits(results: Any) -> tuple[list[Any], list[Any] | None]:
    """The results, and their titles if they came as a dict."""
    if isinstance(results, list | tuple) and len(results) == 1:
        results = results[0] if is_estimate_frame(results[0]) else results
    if is_estimate_frame(results) and results.index.names == ["variable", "type"]:
        results = by_type(results)
    if isinstance(results, Mapping):
        fits, keys = list(results.values()), list(results)
    else:
        several = isinstance(results, Iterable) and not isinstance(results, str)
        fits, keys = list(results) if several and not hasattr(results, "shape") else [results], None
    if not fits:
        raise OptionError("A table needs at least one result.")
    return fits, keys


def _column(fit: Any, level: float) -> Column:
    if isinstance(fit, Result):
        return own_column(fit, level)
    return (
        Column("", (), {"effects": fit}, {})
        if is_estimate_frame(fit)
        else foreign_column(fit, level)
    )


def _level(fits: list[Any], level: float | None, needed: bool) -> float:
    if level is not None:
        return check_number("level", level, 0, 1)
    levels = sorted({fit._info.inference.level for fit in fits if isinstance(fit, Result)})
    if needed and len(levels) > 1:
        raise OptionError(f"The fits have different levels, {levels}. Choose one with level=.")
    return levels[0] if levels else 0.95


def _panels(
    columns: list[Column], panels: object, treatment: str | Sequence[str] | None
) -> tuple[list[Column], list[str]]:
    """The columns, with an effects panel for the regressions, and the panels to show."""
    ours = [column for column in columns if "effects" in column.panels]
    if len(ours) == len(columns):
        refuse_unused("without another package's result", treatment=treatment)
    treatments = [(name, c.treated) for c in (*ours, *columns) for name in c.treatments]
    if treatment is not None:
        treatments = [(str(name), None) for name in _texts("treatment", treatment)]
    if panels is None:
        panels = "effects" if treatments or ours else "coefficients"
    names = list(dict.fromkeys(map(str, _texts("panels", panels))))
    if "effects" in names:
        columns = [c if c in ours else with_effects(c, treatments) for c in columns]
    else:
        refuse_unused("without the effects panel", treatment=treatment)
    for name in names:
        check_choice("panels", name, get_args(PanelName))
    for number, column in enumerate(columns, 1):
        if "effects" in names and "effects" not in column.panels:
            wanted = " or ".join(dict.fromkeys(repr(name) for name, _ in treatments))
            raise OptionError(
                f"Column {number} has no coefficient on {wanted or 'a known treatment'}. Name its "
                'regressor with treatment=, or ask for panels="coefficients".'
            )
    for name in names:
        if not any(name in column.panels for column in columns):
            raise OptionError(f"None of the results has a {name!r} panel. Leave it out.")
    return columns, names


def _texts(option: str, given: object) -> list[Text]:
    """One piece of text or several, as a list."""
    found = layout.as_list(given)
    if not all(isinstance(text, str | Raw) for text in found):
        raise OptionError(f"{option} must be text or a list of texts, not {given!r}.")
    return found
