"""From results to the saved file."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from importlib import metadata
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from mtereg.errors import DataError, IdentificationError, MteregWarning, OptionError, collected
from mtereg.inference.estimates import Estimates
from mtereg.options import check_integer
from mtereg.report.files import FileName, checked_path, write_whole
from mtereg.report.saving.covariance import covariance_record
from mtereg.report.saving.disclosure import WITHHELD, Extras, Screen
from mtereg.report.saving.encoding import FORMAT, MOST_BYTES, VERSION, checksum, dumps, frame_record

if TYPE_CHECKING:
    from mtereg.report.result import Result
    from mtereg.report.results import Results

Identifiers: TypeAlias = str | Sequence[str] | None

_USUAL_LEVELS = (0.9, 0.95, 0.99)
_PACKAGE = "mtereg"


def save(
    saved: "Result | Results[Any]", path: FileName, min_count: int, identifiers: Identifiers
) -> None:
    """Write the aggregates of a result, or of each outcome's, to one file."""
    results = saved if isinstance(saved, Mapping) else {saved.endog_names: saved}
    min_count, path = check_integer("min_count", min_count, 1), checked_path(path)
    names = [identifiers] if isinstance(identifiers, str) else identifiers
    if not (
        names is None
        or (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names))
    ):
        raise OptionError(f"identifiers must be a list of variables' names, not {identifiers!r}.")
    with collected():  # the fit has given its warnings
        records = [
            _record(name, result, Screen(min_count, result._info.sample, names), bool(names))
            for name, result in results.items()
        ]
        shared = _across_outcomes(saved) if isinstance(saved, Mapping) else None
    sizes = np.unique([result.nobs for result in results.values()])
    if (np.diff(sizes) < min_count).any():
        records[0]["to_check"].append("Some outcomes' samples differ in size by only a few rows.")
    head = {"format": FORMAT, "version": VERSION, "written_by": _release()}
    body = {"min_count": min_count, "results": records, "several_outcomes": shared}
    document = head | {"checksum": checksum(json.loads(dumps(head | body)))} | body
    content = (dumps(document) + "\n").encode("utf-8", "backslashreplace")
    if len(content) > MOST_BYTES:
        raise DataError(
            f"The file would take over {MOST_BYTES // 2**20} MB. Save fewer outcomes in each "
            "file, or absorb the factors that have many levels."
        )
    write_whole(path, content)


def _release() -> str:
    with suppress(metadata.PackageNotFoundError):
        return f"{_PACKAGE} {metadata.version(_PACKAGE)}"
    return _PACKAGE


def _record(name: str, result: "Result", screen: Screen, has_identifiers: bool) -> dict[str, Any]:
    """One result. What was withheld comes first, for the person who checks the file."""
    screen.require([result.nobs], "The sample")
    info, extras = result._info, result._for_saving(screen)
    if has_identifiers and not screen.has_columns:
        raise OptionError(
            f"identifiers= does not apply to {extras.estimator}, whose file names no level of a "
            "covariate or an instrument. Leave it out."
        )
    variance, level = info.variance, info.inference.level
    body = {
        "title": info.title,
        "method": info.method,
        "sample": _sample(result, screen),
        "level": level,
        "errors": {
            "kind": variance.kind.name,
            "ways_of_clustering": variance.ways,
            "stratified": variance.stratified,
            "draws": variance.draws,
            "failed_draws": variance.failed_draws,
        },
        "warnings": _warnings(info.notes, screen),
        "not_identified_because": result._gap_reason(),
        "extrapolated": result._extrapolated(),
        **_frames(result, screen, extras),
        "figure": extras.figure,
        "table": _table(result, screen, extras),
        "summary": _summary(result, screen, extras, detail=False),
        "detailed_summary": _summary(result, screen, extras, detail=True),
        "covariance": _covariance(result, screen),
    }
    head, body = screen.cleaned([{"name": name, "estimator": extras.estimator}, body])
    to_check = screen.cleaned([*screen.to_check, *extras.to_check])
    return dict(head | {"withheld": screen.withheld, "to_check": to_check} | body)


def _warnings(notes: Iterable[MteregWarning], screen: Screen) -> list[dict[str, Any]]:
    return [{"class": type(n).__name__, "code": n.code, "text": screen.warning(n)} for n in notes]


def _later_warnings(result: "Result", notes: Iterable[MteregWarning], screen: Screen) -> list[Any]:
    """Those warnings of a call that the fit itself did not give."""
    later = {str(n): n for n in notes if not n.is_remark and str(n) not in result.warnings}
    return _warnings(later.values(), screen)


def _sample(result: "Result", screen: Screen) -> dict[str, Any]:
    sample = result._info.sample
    if screen.has_rare_outcome:
        screen.withhold("The outcome's mean, since few rows differ from its usual value.")
        screen.to_check.append(
            "Few rows differ from the outcome's usual value, and the effects rest on them."
        )
    total = screen.count(sample.n_dropped, "rows dropped")
    causes = [[name, screen.count(n, "rows dropped, by cause")] for name, n in sample.dropped]
    return {
        "formula": sample.formula,
        "outcome": sample.outcome,
        "treatment": sample.treatment,
        "treated": sample.treated,
        "roles": sample.roles,
        "rows": sample.nobs,
        "rows_dropped": total,
        "dropped_by_cause": causes if all(count is not None for _, count in causes) else [],
        "subset": screen.subset(sample.subset),
        "weights": sample.weights,
        **({} if sample.freq_weights is None else {"freq_weights": sample.freq_weights}),
        "cluster": sample.cluster,
        "clusters": sample.n_clusters,
        "clusters_by_way": sample.cluster_counts,
        "strata": sample.strata,
        "fixed_effects": sample.absorbed,
        "outcome_mean": None if screen.has_rare_outcome else sample.outcome_mean,
    }


def _frames(result: Any, screen: Screen, extras: Extras) -> dict[str, Any]:
    """The effects, the coefficients and the curve."""
    level = result._info.inference.level
    others = [other for other in _USUAL_LEVELS if other != level]
    found = {}
    for name in ("effects", "tidy", "curve"):
        with collected() as notes:
            frame = getattr(result, name)()
        found[name] = frame, _later_warnings(result, notes, screen)
    (effects, on_effects), (tidy, on_tidy), (curve, on_curve) = found.values()
    requests = [(other, "pointwise") for other in others if "estimate" not in curve]
    requests += [(each, "uniform") for each in (level, *others)]
    if not extras.has_quick_intervals:
        requests = [(level, "uniform")] if "estimate" in curve else []
    for_effects = [(other, "pointwise") for other in others if "estimate" not in effects]
    return {
        "effects": _estimates(effects, level)
        | _intervals(lambda level, band: result.effects(level=level), for_effects)
        | {"warnings": on_effects},
        "effects_degrees_of_freedom": result.degrees_of_freedom.to_numpy(),
        "coefficients": _estimates(_coefficients(result, tidy, screen), level)
        | {"warnings": on_tidy},
        "curve": _estimates(curve, level)
        | _intervals(result.curve, requests)
        | {"warnings": on_curve},
    }


def _coefficients(result: "Result", frame: pd.DataFrame, screen: Screen) -> pd.DataFrame:
    return frame[_shown(result, frame.index, screen)]


def _shown(result: "Result", index: pd.Index, screen: Screen) -> Any:
    """Which rows may be saved. The effects are averages over everybody, and all may."""
    effects = set(result._headline().index)
    is_effect = np.array([label in effects for label in index], bool)
    if screen.has_small_base and not is_effect.all():
        screen.withhold(
            "All coefficients, since together they fit a base level or a cell with few rows."
        )
        return is_effect
    shown = is_effect.copy()
    shown[~is_effect] = screen.shown(index[~is_effect])
    return shown


def _estimates(frame: pd.DataFrame, level: float) -> dict[str, Any]:
    """A frame and, if its intervals come from t distributions, their degrees of freedom."""
    record = frame_record(frame)
    if "estimate" in frame:
        errors, share = frame["std_error"].where(frame["std_error"] > 0), (1 + level) / 2
        critical = ((frame["conf_high"] - frame["conf_low"]) / (2 * errors)).to_numpy()
        if (wider := critical > special.ndtri(share) * (1 + 1e-6)).any():
            degrees = special.stdtridf(share, critical).round(8)
            record["degrees_of_freedom"] = np.where(wider, degrees, np.inf)
    return record


def _intervals(
    method: Callable[..., pd.DataFrame], requests: list[tuple[float, str]]
) -> dict[str, Any]:
    """Intervals that a standard error does not give: those of bounds, and uniform bands."""
    frames = ((level, band, method(level=level, band=band)) for level, band in requests)
    return {
        "intervals": [
            {"level": level, "band": band, "low": list(f["conf_low"]), "high": list(f["conf_high"])}
            for level, band, f in frames
        ]
    }


def _table(result: "Result", screen: Screen, extras: Extras) -> dict[str, Any]:
    """The panels and the footer's rows that `table` takes."""
    panels, level = dict(result._panels()), result._info.inference.level
    del panels["effects"]
    notes = dict(result._panel_notes())
    for name, frame in {"coefficients": result.tidy(), **panels}.items():
        if not _shown(result, frame.index, screen).all():
            own = notes.get(name, name.replace("_", " ").capitalize())
            notes[name] = f"{own}, without those withheld from the saved file"
    footer: dict[str, Any] = {}
    for label, value in result._footer().items():
        if label in extras.private:
            screen.withhold(f'The footer\'s row "{label}", which quotes the data.')
            footer[label] = WITHHELD
        elif label.startswith("Rows") and isinstance(value, int):
            footer[label] = screen.count(value, label.lower()) or WITHHELD
        else:
            footer[label] = value
    return {
        "panels": {
            name: _estimates(_coefficients(result, frame, screen), level)
            for name, frame in panels.items()
        },
        "panel_notes": notes,
        "footer": footer,
        "footer_on_request": result._footer_on_request(),
    }


def _summary(result: "Result", screen: Screen, extras: Extras, detail: bool) -> dict[str, Any]:
    summary, sections = result.summary(detail=detail), []
    for section in summary.sections:
        frame = section.frame
        if section.title in ("First stage", "Coefficient"):
            frame = _coefficients(result, frame, screen)
        words = {"heading": section.heading, "title": section.title, "note": section.note}
        sections.append(words | frame_record(frame))
    with collected() as found:
        result._sections()
    return {
        "sections": sections,
        "lines": list(screen.facts(summary.facts, extras.private)),
        "warnings": _later_warnings(result, found, screen),
    }


def _covariance(result: "Result", screen: Screen) -> dict[str, Any] | None:
    """The estimates that `wald` can name."""
    if not result._has_errors:
        return None
    found: Estimates = result._coefficients
    if "estimate" in result.effects():
        with suppress(IdentificationError, OptionError):
            found = result._testable()
    found = found.at(np.flatnonzero(_shown(result, found.index, screen)))
    effects = set(result._headline().index)
    return covariance_record(found, [[j for j, row in enumerate(found.index) if row in effects]])


def _across_outcomes(results: "Results[Any]") -> dict[str, Any]:
    """What several outcomes have in common: the effects' joint covariance, if there is one."""
    joint = None
    with suppress(IdentificationError, OptionError):
        if (found := results._testable()) is not None:
            effects = found.index.get_level_values(1)
            alike = [np.flatnonzero(effects == name).tolist() for name in effects.unique()]
            joint = covariance_record(found, alike)
    return {"leading_effects": results._leading, "covariance": joint}
