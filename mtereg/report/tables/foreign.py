"""Columns from statsmodels, linearmodels and pyfixest, read without importing them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtereg.errors import OptionError
from mtereg.report.tables.columns import (
    CLUSTERS,
    METHOD,
    OBSERVATIONS,
    STRENGTH,
    VARIANCE,
    Column,
)

COEFFICIENT_ON = "Coefficient on "

_VARIANCE_WORDS = {
    **dict.fromkeys(("nonrobust", "unadjusted", "homoskedastic", "iid"), "Classical"),
    **dict.fromkeys(("robust", "heteroskedastic", "hetero", "hc0", "hc1", "hc2", "hc3"), "Robust"),
    **dict.fromkeys(("cluster", "clustered", "crv"), "Clustered"),
    **dict.fromkeys(("hac", "kernel"), "HAC"),
}


def foreign_column(result: Any, level: float) -> Column:
    """The column of another package's result, with its own errors, tests and intervals."""
    packages = {kind.__module__.partition(".")[0] for kind in type(result).__mro__}
    for package, marker, read in (
        ("linearmodels", "std_errors", _linearmodels),
        ("statsmodels", "bse", _statsmodels),
        ("pyfixest", "_depvar", _pyfixest),
    ):
        if package in packages and hasattr(result, marker):
            return read(result, level)
    cure = " Call its fit() first." if hasattr(result, "fit") else ""
    if hasattr(result, "to_list") and "pyfixest" in packages:
        cure = " Pass its to_list()."
    raise OptionError(
        "A table takes results of mtereg, statsmodels, linearmodels and pyfixest, "
        f"not a {type(result).__name__}.{cure}"
    )


def with_effects(column: Column, treatments: Sequence[tuple[str, str | None]]) -> Column:
    """Give a regression an effects panel: its coefficients on the treatments, if it has any.

    Each treatment comes with the value that counts as treated. A dummy for any other value
    keeps that value in its label, since its sign may be the opposite of our effects'.
    """
    coefficients = column.panels["coefficients"]
    rows: dict[str, str] = {}
    for name, treated in treatments:
        variable = re.escape(name)
        dummy = re.compile(rf"(?:{variable}|C\({variable}(?:,.*)?\))(?:\[T\.([^\]]*)\]|::([^:]*))")
        usual = ("1", "1.0", "True") if treated is None else (treated, treated.strip("'\""))
        found = {term: match for term in coefficients.index if (match := dummy.fullmatch(term))}
        if name in coefficients.index:
            rows.setdefault(name, name)
        for term, match in found.items():
            same = len(found) == 1 and (match[1] or match[2]) in usual
            rows.setdefault(term, name if same and name not in rows else term)
    if not rows:
        return column
    effects = coefficients.loc[list(rows)].set_axis([COEFFICIENT_ON + row for row in rows.values()])
    return replace(column, panels={**column.panels, "effects": effects})


def _frame(terms: Any, *values: Any) -> pd.DataFrame:
    """An estimate frame from estimates, errors, statistics, p-values and intervals."""
    index = ["Intercept" if term == "const" else str(term) for term in terms]
    names = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    return pd.DataFrame(np.column_stack(values).astype(float), index, names)


def _footer(nobs: float, clusters: Sequence[int], method: str, variance: str) -> dict[str, object]:
    return {
        OBSERVATIONS: round(nobs),
        CLUSTERS: int(clusters[0])
        if len(clusters) == 1
        else " / ".join(map(str, clusters)) or None,
        METHOD: method,
        VARIANCE: _VARIANCE_WORDS.get(variance.lower(), variance),
    }


def _count_clusters(groups: Any) -> list[int]:
    if groups is None:
        return []
    ways = np.asarray(groups).reshape(len(groups), -1).T
    return [len(pd.unique(way)) for way in ways]


def _statsmodels(fit: Any, level: float) -> Column:
    if np.ndim(fit.params) != 1:
        raise OptionError("A table's column takes a statsmodels result with one equation.")
    terms = getattr(fit.params, "index", fit.model.exog_names)
    frame = _frame(terms, fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(1 - level))
    variance = getattr(fit, "cov_type", "nonrobust")
    groups = fit.cov_kwds.get("groups") if variance == "cluster" else None
    method = type(fit.model).__name__.removeprefix("IV")
    footer = _footer(fit.nobs, _count_clusters(groups), method, variance)
    return Column(str(fit.model.endog_names), (), {"coefficients": frame}, footer)


def _linearmodels(fit: Any, level: float) -> Column:
    def frame(one: Any) -> pd.DataFrame:
        values = one.params, one.std_errors, one.tstats, one.pvalues, one.conf_int(level)
        return _frame(one.params.index, *values)

    model, panels = fit.model, {"coefficients": frame(fit)}
    if not hasattr(model, "dependent"):
        raise OptionError("A table's column takes a linearmodels result with one equation.")
    if not hasattr(fit, "cov_config"):  # a panel model
        footer = _footer(fit.nobs, [], fit.name, fit._cov_type)
        return Column(str(model.dependent.vars[0]), (), panels, footer)
    endogenous = tuple(model.endog.cols) if hasattr(model, "endog") else ()
    clusters = _count_clusters(fit.cov_config.get("clusters"))
    footer = _footer(fit.nobs, clusters, fit.method.removeprefix("IV-"), fit.cov_type)
    if len(endogenous) == 1:
        first = fit.first_stage.individual[endogenous[0]]
        panels["first_stage"] = frame(first)
        # Its own "f.stat" is a chi-squared statistic under robust errors, not divided by the
        # number of instruments, so it cannot stand in a row of F statistics.
        excluded = list(model.instruments.cols)
        slopes = first.params[excluded].to_numpy()
        wald = slopes @ np.linalg.solve(first.cov.loc[excluded, excluded], slopes)
        footer[STRENGTH] = float(wald) / len(excluded)
    return Column(str(model.dependent.cols[0]), endogenous, panels, footer)


def _pyfixest(fit: Any, level: float) -> Column:
    def frame(one: Any) -> pd.DataFrame:
        values = one.coef(), one.se(), one.tstat(), one.pvalue(), one.confint(alpha=1 - level)
        return _frame(one.coef().index, *values)

    panels = {"coefficients": frame(fit)}
    methods = {"feols": "2SLS" if fit._is_iv else "OLS", "fepois": "Poisson"}
    clusters = fit._G[: len(fit._clustervar)] if fit._is_clustered else []
    footer = _footer(fit._N, clusters, methods.get(fit._method, fit._method), fit._vcov_type)
    endogenous: tuple[str, ...] = ()
    if fit._is_iv:
        endogenous = tuple(str(term) for term in fit._coefnames if term not in fit._coefnames_z)
        if (first := getattr(fit, "_model_1st_stage", None)) is not None:
            panels["first_stage"] = frame(first)
        footer[STRENGTH] = getattr(fit, "_f_stat_1st_stage", None)
    footer["Fixed effects"] = fit._fixef if fit._has_fixef else None
    return Column(str(fit._depvar), endogenous, panels, footer)
