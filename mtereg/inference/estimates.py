"""Estimates with their covariance: intervals, bands and Wald tests."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from mtereg.arrays import BoolArray, FloatArray
from mtereg.inference.options import Band
from mtereg.numerics.linalg import symmetric_pseudo_inverse
from mtereg.options import check_choice, check_number

_MULTIPLIER_DRAWS = 10_000


@dataclass(frozen=True)
class WaldTest:
    """A chi-squared test."""

    hypothesis: str
    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.df, self.statistic)) if self.df else float("nan")

    def __repr__(self) -> str:
        return f"{self.hypothesis}: chi2({self.df}) = {self.statistic:.4g}, p = {self.p_value:.3g}"


def tests_frame(tests: Iterable[WaldTest]) -> pd.DataFrame:
    """Tests as rows, with the columns statistic, df and p_value."""
    rows = {test.hypothesis: (test.statistic, test.df, test.p_value) for test in tests}
    return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "p_value"])


@dataclass(frozen=True, eq=False)
class Estimates:
    """Labelled estimates that are jointly normal in large samples.

    The covariance is analytic or from the bootstrap; it is NaN where none was asked for.
    """

    index: pd.Index
    values: FloatArray
    covariance: FloatArray

    @property
    def std_errors(self) -> FloatArray:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def take(self, labels: Iterable[Hashable]) -> "Estimates":
        """The estimates with these labels."""
        return self.at([self.index.get_loc(label) for label in labels])

    def at(self, positions: slice | Iterable[object]) -> "Estimates":
        """The estimates at these positions."""
        rows = np.arange(len(self.values))
        rows = rows[positions if isinstance(positions, slice) else np.fromiter(positions, int)]
        return Estimates(self.index[rows], self.values[rows], self.covariance[np.ix_(rows, rows)])

    def linear(self, matrix: FloatArray, index: pd.Index) -> "Estimates":
        """The linear combinations in the rows of `matrix`."""
        return Estimates(index, matrix @ self.values, matrix @ self.covariance @ matrix.T)

    def without(self, unknown: BoolArray) -> "Estimates":
        """The same, with NaN in place of the chosen estimates."""
        gaps = np.where(unknown, np.nan, 1)
        return Estimates(self.index, self.values * gaps, self.covariance * np.outer(gaps, gaps))

    def frame(self, level: float, band: Band = "pointwise", seed: int = 0) -> pd.DataFrame:
        """The estimate frame; with `band="uniform"` the intervals hold for all rows at once."""
        check_choice("band", band, ("pointwise", "uniform"))
        critical = None
        if band == "uniform":
            level = check_number("level", level, 0, 1)
            critical = uniform_critical_value(self.covariance, level, seed)
        return estimate_frame(self.index, self.values, self.std_errors, level, critical)

    def wald(self, hypothesis: str, null: float | FloatArray = 0.0) -> WaldTest:
        """Test that all the estimates equal `null`; redundant restrictions count once."""
        if not np.isfinite(self.covariance).all():
            return WaldTest(hypothesis, float("nan"), len(self.values))
        precision, rank = symmetric_pseudo_inverse(self.covariance)
        gap = self.values - null
        return WaldTest(hypothesis, float(gap @ precision @ gap), rank)


def estimate_frame(
    index: pd.Index,
    values: FloatArray,
    errors: FloatArray,
    level: float,
    critical: float | None = None,
) -> pd.DataFrame:
    """Estimates with their tests and intervals, by default at the normal critical value."""
    if critical is None:
        critical = special.ndtri((1 + check_number("level", level, 0, 1)) / 2)
    statistic = values / np.where(errors > 0, errors, np.nan)
    columns = {
        "estimate": values,
        "std_error": errors,
        "statistic": statistic,
        "p_value": 2 * special.ndtr(-np.abs(statistic)),
        "conf_low": values - critical * errors,
        "conf_high": values + critical * errors,
    }
    return pd.DataFrame(columns, index=index.copy())


def uniform_critical_value(covariance: FloatArray, level: float, seed: int) -> float:
    """The `level` quantile of the largest absolute t statistic, by a multiplier bootstrap.

    Given the data, a sum of influence values (or cluster totals) times independent standard
    normal multipliers is exactly normal with the estimated covariance. Drawing from that
    normal gives the same law at a cost that does not grow with the rows.
    """
    pointwise = float(special.ndtri((1 + level) / 2))
    varies = np.diag(covariance) > 0
    if varies.sum() < 2:
        return pointwise
    covariance = covariance[np.ix_(varies, varies)]
    errors = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    # The symmetric root is unique, so rounding cannot flip an eigenvector and move the band.
    root = vectors * np.sqrt(np.where(values > 1e-10, values, 0)) @ vectors.T
    draws = np.random.default_rng(seed).standard_normal((_MULTIPLIER_DRAWS, len(errors))) @ root
    return max(pointwise, float(np.quantile(np.abs(draws).max(axis=1), level)))
