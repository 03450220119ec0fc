"""Columns from statsmodels, linearmodels and pyfixest, read without importing them.

A footer's entry is right or blank. So a private field may be absent or stale: counts are made
again from the data, a covariance must agree with the public errors, and an unknown word is blank.
"""

import copy
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from mtereg.errors import OptionError
from mtereg.report.tables.columns import (
    CLUSTERS,
    METHOD,
    OBSERVATIONS,
    STRENGTH,
    VARIANCE,
    Column,
    cluster_words,
)

COEFFICIENT_ON = "Coefficient on "

_VARIANCE_WORDS = {
    **dict.fromkeys(("nonrobust", "unadjusted", "homoskedastic", "iid"), "Classical"),
    **dict.fromkeys(("robust", "heteroskedastic", "hetero", "nid"), "Robust"),
    **dict.fromkeys(("hc0", "hc1", "hc2", "hc3"), "Robust"),
    **dict.fromkeys(("cluster", "clustered", "one-way", "crv1"), "Clustered"),
    **dict.fromkeys(("hac", "kernel", "nw", "hac-panel"), "HAC"),
    **dict.fromkeys(("driscoll-kraay", "dk", "hac-groupsum"), "Driscoll-Kraay"),
    **dict.fromkeys(("fama-macbeth standard cov", "fama-macbeth kernel cov"), "Fama-MacBeth"),
    "autocorrelation rob. cov.": "Autocorrelation-robust",
    "crv3": "Cluster jackknife",
}
_TWO_WAY = {"Clustered": "Two-way clustered", "Cluster jackknife": "Two-way jackknife"}
# Other models of statsmodels say "nonrobust" whatever their errors are.
_SAY_THEIR_VARIANCE = {"WLS", "GLS", "GLM", "DiscreteModel", "IV2SLS"}
_PYFIXEST_METHODS = {
    "feols": "OLS",
    "fepois": "Poisson",
    "feglm-logit": "Logit",
    "feglm-probit": "Probit",
    "feglm-gaussian": "GLM",
    "quantreg_fn": "QuantReg",
    "quantreg_pfn": "QuantReg",
}
# A variance this far below the classical one has collapsed, as that of a cluster's dummy does.
_COLLAPSED = 0.05


def foreign_column(result: Any, level: float) -> Column:
    """The column of another package's result, with its own errors, tests and intervals."""
    packages = {kind.__module__.partition(".")[0] for kind in type(result).__mro__}
    for package, marker, read in (
        ("linearmodels", "std_errors", _linearmodels),
        ("statsmodels", "bse", _statsmodels),
        ("pyfixest", "resid", _pyfixest),
    ):
        if package in packages and hasattr(result, marker):
            return read(result, level)
    cure = " Call its fit() first." if hasattr(result, "fit") else ""
    if hasattr(result, "to_list") and "pyfixest" in packages:
        cure = " Pass its to_list()."
    raise OptionError(
        "Give results of mtereg, statsmodels, linearmodels or pyfixest, "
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


def _footer(
    nobs: float | None, clusters: Sequence[int], method: str | None, variance: object
) -> dict[str, object]:
    words = _VARIANCE_WORDS.get(str(variance).lower())
    if words == "Clustered" and list(clusters) == [nobs]:
        words, clusters = "Robust", []
    return {
        OBSERVATIONS: None if nobs is None else round(nobs),
        CLUSTERS: cluster_words(clusters),
        METHOD: method,
        VARIANCE: _TWO_WAY.get(words or "", words) if len(clusters) == 2 else words,
    }


def _count_clusters(groups: Any) -> list[int]:
    if groups is None:
        return []
    ways = np.asarray(groups).reshape(len(groups), -1).T
    return [len(pd.unique(way)) for way in ways]


def _strength(
    slopes: pd.Series, covariance: pd.DataFrame, classical: pd.DataFrame, clusters: Sequence[int]
) -> float | None:
    """The Wald statistic of the slopes over their number, unless their covariance is degenerate."""
    names, count = slopes.index, len(slopes)
    if not count or (clusters and count >= min(clusters) - 1):
        return None
    matrices = [matrix.loc[names, names].to_numpy() for matrix in (covariance, classical)]
    try:
        ratios, vectors = linalg.eigh(*matrices)
    except (np.linalg.LinAlgError, ValueError):
        return None
    if ratios[0] < _COLLAPSED:
        return None
    return float(((slopes.to_numpy() @ vectors) ** 2 / ratios).sum()) / count


def _statsmodels(fit: Any, level: float) -> Column:
    if np.ndim(fit.params) != 1:
        raise OptionError("A table's column takes a statsmodels result with one equation.")
    terms = getattr(fit.params, "index", fit.model.exog_names)
    frame = _frame(terms, fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(1 - level))
    kinds = {kind.__name__ for kind in type(fit.model).__mro__}
    variance, groups = str(getattr(fit, "cov_type", "")).lower(), None
    if "GEE" in kinds:
        variance, groups = "" if variance == "naive" else "cluster", fit.model.groups
    elif variance == "cluster":
        groups = getattr(fit, "cov_kwds", {}).get("groups")
    elif kinds.isdisjoint(_SAY_THEIR_VARIANCE) and variance in ("nonrobust", "robust"):
        variance = ""
    method = type(fit.model).__name__.removeprefix("IV")
    footer = _footer(getattr(fit, "nobs", None), _count_clusters(groups), method, variance)
    return Column(str(fit.model.endog_names), (), {"coefficients": frame}, footer)


def _linearmodels(fit: Any, level: float) -> Column:
    def frame(one: Any) -> pd.DataFrame:
        values = one.params, one.std_errors, one.tstats, one.pvalues, one.conf_int(level)
        return _frame(one.params.index, *values)

    model, panels = fit.model, {"coefficients": frame(fit)}
    if not hasattr(model, "dependent"):
        raise OptionError("A table's column takes a linearmodels result with one equation.")
    if not hasattr(fit, "cov_config"):  # a panel model
        variance, counts = getattr(fit, "_cov_type", None), list[int]()
        if str(variance).lower() == "clustered":  # said also when each row is its own cluster
            counts = _or_none(lambda: _panel_clusters(fit)) or []
            variance = variance if counts else None
        footer = _footer(fit.nobs, counts, fit.name, variance)
        return Column(str(model.dependent.vars[0]), (), panels, footer)
    endogenous = tuple(model.endog.cols) if hasattr(model, "endog") else ()
    clusters = _count_clusters(fit.cov_config.get("clusters"))
    footer = _footer(fit.nobs, clusters, fit.method.removeprefix("IV-"), fit.cov_type)
    if len(endogenous) == 1:
        footer[STRENGTH] = None
        # Fitting the first stage inverts its covariance.
        with suppress(np.linalg.LinAlgError):
            first = fit.first_stage.individual[endogenous[0]]
            panels["first_stage"] = frame(first)
            # Its own "f.stat" is a chi-squared statistic under robust errors, not divided by the
            # number of instruments, so it cannot stand in a row of F statistics.
            slopes = first.params[list(model.instruments.cols)]
            classical = first.model.fit(cov_type="unadjusted").cov
            footer[STRENGTH] = _strength(slopes, first.cov, classical, clusters)
    return Column(str(model.dependent.cols[0]), endogenous, panels, footer)


def _panel_clusters(fit: Any) -> list[int]:
    """The clusters of the estimator that gives a panel model its public covariance."""
    estimator = fit._deferred_cov.__self__
    agrees = np.allclose(estimator.cov, fit.cov, atol=0)
    return _count_clusters(estimator._clusters) if agrees else []


def _pyfixest(fit: Any, level: float) -> Column:
    def frame(one: Any) -> pd.DataFrame:
        values = one.coef(), one.se(), one.tstat(), one.pvalue(), one.confint(alpha=1 - level)
        return _frame(one.coef().index, *values)

    def private(name: str) -> Any:
        return getattr(fit, name, None)

    panels, variance = {"coefficients": frame(fit)}, private("_vcov_type_detail")
    ways = list(private("_clustervar") or ()) if str(variance).startswith("CRV") else []
    # Its own counts are those of the small-sample correction, the least of them for each way.
    clusters = _or_none(lambda: _count_clusters(fit._cluster_df[ways])) if ways else []
    if clusters is None:
        clusters = list(private("_G") or ())[:1] if len(ways) == 1 else []
    method = "2SLS" if private("_is_iv") else _PYFIXEST_METHODS.get(private("_method"))
    footer = _footer(private("_N"), clusters, method, variance)
    terms = list(fit.coef().index)
    exogenous = private("_coefnames_z") if private("_is_iv") else None
    endogenous = tuple(str(term) for term in terms if term not in (exogenous or terms))
    if (stored := private("_model_1st_stage")) is not None:
        # It keeps the errors that the fit began with, and only the first way of clustering.
        vcov = {variance: "+".join(ways)} if ways else variance
        first = _or_none(lambda: copy.copy(stored).vcov(vcov))
        if first is None:
            panels["first_stage"] = frame(stored)[["estimate"]]
        else:
            panels["first_stage"] = frame(first)
            slopes = first.coef().drop(terms, errors="ignore")
            classical = copy.copy(stored).vcov
            footer[STRENGTH] = _or_none(
                lambda: _strength(slopes, _vcov(first), _vcov(classical("iid")), clusters)
            )
    footer["Fixed effects"] = private("_fixef") if private("_has_fixef") else None
    return Column(str(private("_depvar") or ""), endogenous, panels, footer)


def _vcov(fit: Any) -> pd.DataFrame:
    """The covariance of a pyfixest result, if it agrees with the errors that it shows."""
    errors = fit.se()
    if not np.allclose(np.diag(fit._vcov), errors**2, atol=0):
        raise ValueError("The stored covariance is not that of the standard errors.")
    return pd.DataFrame(fit._vcov, errors.index, errors.index)


def _or_none(read: Callable[[], Any]) -> Any:
    """What rests on private fields, or None if they fail in any way."""
    try:
        return read()
    except Exception:
        return None
