"""From one result's record in a saved file to a `SavedResult`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtereg.design.info import SampleInfo
from mtereg.inference.estimates import Estimates
from mtereg.inference.kinds import KINDS, VarianceInfo
from mtereg.inference.options import Inference
from mtereg.loading.figures import read_figure
from mtereg.loading.frames import SavedFrame, read_covariance, read_warning
from mtereg.loading.result import SavedResult, SavedSummary, SavedTable
from mtereg.options import check_number
from mtereg.report.info import FitInfo
from mtereg.report.saving.encoding import read_frame, read_number, read_numbers, typed
from mtereg.report.summary import Section


def read_result(record: Any) -> SavedResult:
    """The result. A record of the wrong shape raises whatever error it runs into."""
    info = _info(record)
    level, estimator = info.inference.level, typed(record["estimator"], str)
    effects, tidy, curve = (
        SavedFrame.read(record[name], level) for name in ("effects", "coefficients", "curve")
    )
    testable = None if record["covariance"] is None else read_covariance(record["covariance"])
    degrees = read_numbers(record["effects_degrees_of_freedom"])
    return SavedResult(
        info,
        _coefficients(tidy.frame, testable),
        estimator,
        effects,
        pd.Series(degrees, effects.frame.index, name="degrees_of_freedom"),
        tidy,
        curve,
        testable,
        read_figure(estimator, record["figure"], len(curve.frame)),
        _table(record, level),
        (_summary(record["summary"]), _summary(record["detailed_summary"])),
        _texts(record["withheld"]),
    )


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(typed(value, str) for value in typed(values, list))


def _pairs(values: Any) -> tuple[tuple[str, str], ...]:
    return tuple((first, second) for first, second in map(_texts, typed(values, list)))


def _info(record: Any) -> FitInfo:
    sample, variance = record["sample"], record["errors"]
    kind = KINDS[variance["kind"]]
    described = SampleInfo(
        **{name: typed(sample[name], str) for name in ("formula", "outcome", "treatment")},
        **{
            name: typed(sample[name], str, None)
            for name in ("treated", "subset", "weights", "cluster", "strata")
        },
        freq_weights=typed(sample.get("freq_weights"), str, None),
        roles=_pairs(sample["roles"]),
        nobs=typed(sample["rows"], int),
        n_dropped=typed(sample["rows_dropped"], int, None) or 0,
        dropped=tuple((typed(k, str), typed(n, int)) for k, n in sample["dropped_by_cause"]),
        n_clusters=typed(sample["clusters"], int, None),
        cluster_counts=tuple(typed(count, int) for count in sample["clusters_by_way"]),
        absorbed=_texts(sample["fixed_effects"]),
        outcome_mean=read_number(sample["outcome_mean"]),
    )
    return FitInfo(
        typed(record["title"], str),
        typed(record["method"], str),
        described,
        Inference(kind, level=check_number("level", record["level"], 0, 1)),
        VarianceInfo(
            kind,
            typed(variance["ways_of_clustering"], int),
            typed(variance["stratified"], bool),
            typed(variance["draws"], int, None),
            typed(variance["failed_draws"], int, None),
        ),
        tuple(map(read_warning, record["warnings"])),
    )


def _coefficients(tidy: pd.DataFrame, testable: Estimates | None) -> Estimates:
    """The rows of `tidy()` with their covariance."""
    if testable is None:
        values = tidy["estimate"].to_numpy()
        return Estimates(tidy.index, values, np.full((len(values),) * 2, np.nan))
    places = {label: j for j, label in enumerate(testable.index)}
    found = replace(testable.at([places[label] for label in tidy.index]), index=tidy.index)
    return found.without_errors(tidy["std_error"].isna().to_numpy())


def _table(record: Any, level: float) -> SavedTable:
    table = record["table"]
    return SavedTable(
        {name: SavedFrame.read(panel, level) for name, panel in table["panels"].items()},
        {name: typed(text, str) for name, text in table["panel_notes"].items()},
        {
            label: value if isinstance(value, str | int) else read_number(value)
            for label, value in table["footer"].items()
        },
        {
            group: {label: typed(text, str) for label, text in rows.items()}
            for group, rows in table["footer_on_request"].items()
        },
        typed(record["not_identified_because"], str, None),
        {name: read_number(share) for name, share in record["extrapolated"].items()},
    )


def _summary(record: Any) -> SavedSummary:
    sections = (
        Section(
            typed(s["title"], str), read_frame(s), typed(s["note"], str), typed(s["heading"], str)
        )
        for s in record["sections"]
    )
    warnings = tuple(str(read_warning(note)) for note in record["warnings"])
    return SavedSummary(tuple(sections), _pairs(record["lines"]), warnings)
