"""`mr.table`: results side by side."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

from mtereg.options import check_choice, check_flag, check_integer, refuse_unused
from mtereg.report.explained import holds_sets
from mtereg.report.tables import frames, gather, layout
from mtereg.report.tables.cells import Below, Stars, Style, checked_stars
from mtereg.report.tables.columns import absent_types, describes_types
from mtereg.report.tables.gather import PanelName
from mtereg.report.tables.grid import Grid, Panel
from mtereg.report.tables.markup import Text, join
from mtereg.report.tables.output import Table
from mtereg.report.tables.terms import Choice, Labels, choose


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
            statsmodels, linearmodels and pyfixest. Any frame that a result returns counts as a
            result; that of `fit.compliers()`, given alone, gets a column for each type.
        panels: Any of "effects", "coefficients", "first_stage" and, for the average marginal
            effects of the first stage of `mte`, "first_stage_effects", in the order to show. The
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
            "none". Bounds have no test, so they show their errors, or failing those an interval.
        level: The level of any intervals. The default is that of the fits.
        stars: True for 0.1, 0.05 and 0.01; other thresholds; {threshold: mark}; or False.
        digits: The decimals. By default they follow each estimate's error: three, fewer for
            an error of 10 or more, and more for one below 0.001.
        rows: Rows of your own, as {label: a value for each column}.
        footer: True for the usual rows that describe the fits, False for none, or a list of rows.
            The list can also name "Outcome mean" and, for `mte`, "Beyond instrument" and
            "Heterogeneity tests"; "all" adds these to the usual rows.
        notes: Sentences to add under the table.
        legend: Whether the notes name the outcome and explain the brackets and stars.

    Returns:
        A table with `to_latex`, `to_docx`, `to_excel`, `to_html`, `to_markdown`, `to_text` and
        `to_frame`. All text is escaped for the format, unless it is wrapped in `raw`.

    Examples:
        >>> import mtereg as mr
        >>> data = mr.simulate.roy(2000).data
        >>> model = mr.MTE("y ~ d | x | z", data)
        >>> fits = {name: model.fit(method=name) for name in ("efficient", "liv")}
        >>> effects = mr.table(fits, keep=["ATE", "ATT"])
        >>> source = effects.to_latex(caption="Treatment effects", label="tab:effects")
    """
    check_choice("below", below, get_args(Below))
    if digits is not None:
        digits = check_integer("digits", digits, 0, 15)
    fits, keys = frames.spread(*gather.fits_and_titles(results))
    if stars is True and all(describes_types(fit) or holds_sets(fit) for fit in fits):
        stars = False
    style, words = Style(below, checked_stars(stars), digits), Labels(labels)
    intervals = below == "conf_int" or (below != "none" and any(map(gather.lacks_errors, fits)))
    if not intervals:
        refuse_unused('without below="conf_int"', level=level)
    level = gather.common_level(fits, level, needed=intervals)
    columns = [gather.column_of(fit, level, panels) for fit in fits]
    columns = [
        frames.with_further_values(column) if gather.is_frame(fit) else column
        for fit, column in zip(fits, columns, strict=True)
    ]
    columns, names = gather.with_panels(columns, panels, treatment)
    chosen = choose({name: layout.all_terms(columns, name) for name in names}, keep, drop, order)
    body, points, bounds = layout.estimate_panels(columns, chosen, style, words)

    width = len(columns)
    sentences: list[Text] = []
    if check_flag("legend", legend):
        if len(outcomes := layout.outcomes(columns)) == 1:
            sentences.append(join("Outcome: ", words.of(outcomes[0]), "."))
        under = any(row.continues for panel in body for row in panel.rows)
        sentences += layout.legend(style, gather.interval_name(fits, level), points, bounds, under)
        sentences += dict.fromkeys(note for column in columns for note in column.notes)
        shown = [name for name, terms in chosen.items() if terms]
        sentences += layout.panel_notes(columns, shown)
        sentences += absent_types(results)
        sentences += layout.unidentified_notes(columns, body)
        sentences += layout.extrapolation_notes(columns, chosen.get("effects", []), words)
    foot = [] if rows is None else layout.custom_rows(rows, width, style)
    foot += layout.footer_rows(columns, footer, chosen, style, words)
    headers = []
    if check_flag("numbers", numbers):
        headers.append(layout.one_for_each("numbers", [f"({j + 1})" for j in range(width)], width))
    if keys and all(isinstance(key, frames.Spanned) for key in keys):
        spans = [words.of(key.span) for key in keys] if spans is None else spans
        keys = [key.own for key in keys]
    if keys is not None:
        keys = [words.of(key) if isinstance(key, str) else key for key in keys]
    if (named := keys if titles is None else titles) is not None:
        headers.append(layout.one_for_each("titles", named, width))
    return Table(
        Grid(
            width,
            () if spans is None else layout.spanning_headers(spans, width),
            tuple(headers),
            (*body, Panel(None, tuple(foot))) if foot else tuple(body),
            (*sentences, *gather.texts("notes", notes)),
        )
    )
