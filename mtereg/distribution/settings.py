"""The `bins` option: from what the user asks for to cut points that the data support."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mtereg.arrays import FloatArray
from mtereg.distribution.solvers.binning import Tally
from mtereg.distribution.solvers.cells import Cuts, Experiment
from mtereg.errors import DataWarning, IdentificationError, MteregWarning, OptionError
from mtereg.options import check_integer, check_numbers

Bins: TypeAlias = int | Mapping[str, int | ArrayLike] | None
_Request: TypeAlias = int | FloatArray | None

MOST_BINS = 20
_OUTCOME_BINS = 4
_FEW_VALUES = 10
ARMS = ("controls", "treated")


@dataclass(frozen=True)
class Variable:
    """The outcome or a proxy: its name, and its levels if it is a factor."""

    name: str
    levels: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False)
class BinPlan:
    """For the outcome and each proxy: a number of bins, cut points, or None for the default."""

    variables: tuple[Variable, ...]
    requests: tuple[_Request, ...]

    @classmethod
    def checked(cls, bins: Bins, variables: tuple[Variable, ...]) -> "BinPlan":
        if bins is None:
            return cls(variables, (None, None, None))
        if isinstance(bins, numbers.Integral):
            count = check_integer("bins", bins, 2, MOST_BINS)
            return cls(variables, (count, count, None))
        names = [variable.name for variable in variables]
        if not isinstance(bins, Mapping):
            raise OptionError(
                "bins must be a whole number, or a dict from a variable to its number of bins or "
                f"its cut points, such as bins={{{names[0]!r}: [0, 2]}}, not {bins!r}."
            )
        positions = {"y": 0, "x": 1, "z": 2} | {name: j for j, name in enumerate(names)}
        requests: list[_Request] = [None, None, None]
        for key, value in bins.items():
            if key not in positions:
                raise OptionError(
                    f"bins has the key {key!r}. The keys are {', '.join(map(repr, names))}, or "
                    "'y', 'x' and 'z' for their places in the formula."
                )
            if requests[positions[key]] is not None:
                raise OptionError(f"bins gives {names[positions[key]]} twice. Keep one entry.")
            requests[positions[key]] = _request(f"bins[{key!r}]", value, variables[positions[key]])
        return cls(variables, tuple(requests))

    @property
    def implied_types(self) -> int | None:
        """The treatment-side proxy has one bin for each type."""
        request = self.requests[2]
        return len(request) + 1 if isinstance(request, np.ndarray) else request

    def cuts(self, experiment: Experiment, types: int) -> tuple[Cuts, list[MteregWarning]]:
        """Cut points for this many types, and warnings about bins that were merged."""
        if self.implied_types not in (None, types):
            raise OptionError(
                f"bins gives {self.variables[2].name} {self.implied_types} bins, but the "
                f"treatment-side proxy needs one for each of the {types} types. "
                "Change one option or leave one out."
            )
        notes: list[MteregWarning] = []
        proxy = experiment.outcome_proxy
        few = len(proxy.values) <= (_FEW_VALUES if self.variables[1].levels is None else MOST_BINS)
        cuts = Cuts(
            self._cut(0, experiment.outcome, max(_OUTCOME_BINS, types - 1), notes),
            self._cut(1, (proxy,), len(proxy.values) if few else types + 1, notes)[0],
            self._cut(2, experiment.treatment_proxy, types, notes),
        )
        self._require(1, cuts.outcome_proxy, types, "")
        for arm, points in zip(ARMS, cuts.treatment_proxy, strict=True):
            self._require(2, points, types, f" among the {arm}")
        if not any(map(len, cuts.outcome)):
            raise IdentificationError(
                f"{self.variables[0].name} falls in a single bin in each arm, so it cannot "
                "separate the types. It must vary within an arm, and any cut points must lie "
                "inside its range."
            )
        return cuts, notes

    def _cut(
        self, position: int, tallies: tuple[Tally, ...], default: int, notes: list[MteregWarning]
    ) -> tuple[FloatArray, ...]:
        variable, request = self.variables[position], self.requests[position]
        if isinstance(request, np.ndarray):
            cuts = tuple(tally.occupied(request) for tally in tallies)
            if not np.isin(request, np.concatenate(cuts)).all():
                text = f"Some of the bins given for {variable.name} are empty and were left out."
                notes.append(DataWarning(text))
            return cuts
        count = request or default
        if variable.levels is not None and max(len(tally.values) for tally in tallies) > count:
            text = (
                f"{variable.name} has more levels than its {count} bins, so levels that are "
                "neighbours in its order were merged. If that order means nothing, merge similar "
                "levels yourself."
            )
            notes.append(DataWarning(text))
        return tuple(tally.even_cuts(count) for tally in tallies)

    def _require(self, position: int, cuts: FloatArray, types: int, where: str) -> None:
        if len(cuts) + 1 >= types:
            return
        given = self.requests[position] is not None
        found = "occupied bin" if given else "distinct value"
        raise IdentificationError(
            f"{types} types need at least {types} values of each proxy, but "
            f"{self.variables[position].name} has {len(cuts) + 1} {found}{'s' * bool(len(cuts))}"
            f"{where}. Use {'other bins' if given else 'a finer proxy'} or fewer types."
        )


def _request(name: str, value: object, variable: Variable) -> _Request:
    if isinstance(value, numbers.Number):
        return check_integer(name, value, 2, MOST_BINS)
    if variable.levels is not None:
        raise OptionError(
            f"{name} gives cut points, but {variable.name} is a factor. "
            "Give a number of bins, or merge its levels in the data."
        )
    cuts = check_numbers(name, value)
    if (np.diff(cuts) <= 0).any() or len(cuts) >= MOST_BINS:
        raise OptionError(f"{name} must be at most {MOST_BINS - 1} increasing cut points.")
    return cuts


def bin_labels(variable: Variable, cuts: FloatArray, values: FloatArray) -> list[str]:
    """A bin is named by its levels, its only value, or its interval."""
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    digits = next((d for d in range(4, 17) if len({f"{v:.{d}g}" for v in edges}) == len(edges)), 17)
    labels = []
    for number, inside in enumerate(np.split(values, np.searchsorted(values, cuts, "right"))):
        if variable.levels is not None:
            labels.append(", ".join(variable.levels[int(code)] for code in inside))
        elif len(inside) == 1:
            labels.append(f"{inside[0]:.{max(digits, 6)}g}")
        else:
            low, high = edges[number : number + 2]
            labels.append(f"({low:.{digits}g}, {high:.{digits}g}{')' if np.isinf(high) else ']'}")
    return labels
