"""The plug-in protocol of the maketables package, which needs no import of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from mtereg.report.numbers import format_label

if TYPE_CHECKING:
    from mtereg.report.result import Result

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}


class MaketablesPlugIn(ABC):
    """The members that maketables looks for, answered from `_maketables_fit`."""

    @abstractmethod
    def _maketables_fit(self) -> "Result":
        """The fit to describe."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """The effects, unless they are bounds, and then the coefficients."""
        fit = self._maketables_fit()._at_level(0.95)
        frames = [frame for frame in (fit.effects(), fit.tidy()) if "estimate" in frame]
        rows = pd.concat([frame.set_axis(list(map(format_label, frame.index))) for frame in frames])
        return (
            rows[~rows.index.duplicated()].reindex(columns=list(_COLUMNS)).rename(columns=_COLUMNS)
        )

    def __maketables_stat__(self, key: str) -> str | float | int | None:
        fit = self._maketables_fit()
        info = fit._info
        common = {"N": fit.nobs, "n_clusters": info.sample.n_clusters, "se_type": info.variance}
        return {**common, "Method": info.method, **fit._footer()}.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._maketables_fit()._info.sample.outcome

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        info = self._maketables_fit()._info
        return {"vcov_type": info.variance, "clustervar": info.sample.cluster}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        fit = self._maketables_fit()
        clusters = [] if fit._info.sample.cluster is None else ["n_clusters"]
        return ["N", *clusters, "Method", *fit._footer()]

    @property
    def endog_names(self) -> str:
        """The outcome's name, where readers of statsmodels results look for it."""
        return self.__maketables_depvar__


@dataclass(frozen=True)
class MaketablesView(MaketablesPlugIn):
    """A fit that shows maketables nothing but the plug-in."""

    _fit: "Result"

    def _maketables_fit(self) -> "Result":
        return self._fit
