"""The options checked against the data: the type of treatment and the doses."""

import numbers
from collections.abc import Collection
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.errors import DataError, DataWarning, MteregWarning, OptionError
from mtereg.numerics.quantiles import weighted_quantile
from mtereg.options import check_choice, check_integer
from mtereg.selection.solvers.labels import dose_label
from mtereg.selection.solvers.rules import RULES, Rule
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.solvers.windows import Windows

TreatmentType: TypeAlias = Literal["binary", "multivalued", "continuous"]
Sufficient: TypeAlias = (
    Literal["auto", "common", "individual", "all"]
    | float
    | str
    | Collection[float | str]
    | FloatArray
)

DEFAULT_POINTS = 21  # twenty equal steps
_GRID_QUANTILES = (0.1, 0.9)  # a default grid leaves out the dose's sparse tails
_MAX_LEVELS = 20  # by convention, a treatment with more values is continuous
_ROWS_PER_LEVEL = 5  # likewise with fewer rows for each value
_MAX_DOSES = 500  # the covariance of the curves then takes 50 MB
_MAX_LATTICE = 200  # by convention, a default grid keeps to this many observed values or fewer
_MIN_IN_ARM = 2  # the fewest outcomes that have a variance
MIN_IN_WINDOW = 5  # more than that, since a kernel gives some of them little weight
_ROUNDING = 1e-15  # a numerical tolerance: 0.1 + 0.2 and 0.3 are one level


def read_type(sample: Sample, levels: FloatArray, given: TreatmentType | None) -> TreatmentType:
    """The type of a treatment with these distinct values."""
    if sample.labels.shown:
        if given == "continuous":
            raise OptionError(
                'treatment_type="continuous" does not fit arms that are named by text. Leave it '
                "out, or give the doses as numbers."
            )
        given = given or "multivalued"
    if given is None:
        if len(levels) == 2:
            return "binary"
        few = len(levels) <= min(_MAX_LEVELS, max(sample.nobs // _ROWS_PER_LEVEL, 3))
        return "multivalued" if few else "continuous"
    check_choice("treatment_type", given, ("binary", "multivalued", "continuous"))
    if (given == "binary") != (len(levels) == 2):
        cure = "Leave treatment_type= out"
        if given == "binary":
            cure = 'To compare two of them, use treatment_type="multivalued" and list them in grid='
        raise OptionError(
            f"treatment_type={given!r} does not fit a treatment with {len(levels)} values. {cure}."
        )
    return given


def choose_grid(
    sample: Sample, levels: FloatArray, grid: ArrayLike | None, bandwidth: float | None
) -> tuple[FloatArray, list[MteregWarning]]:
    """The increasing doses, given rows sorted by dose; `bandwidth` is None if it is discrete.

    Doses with too little data are left out of a continuous grid that the user did not list.
    """
    if grid is not None and not isinstance(grid, numbers.Real):
        doses = np.unique(sample.labels.read("grid", grid))
        if len(doses) < 2:
            raise OptionError("grid must list at least two different doses.")
        return (doses if bandwidth else np.unique(snap_to(doses, levels))), []
    if bandwidth is None:
        if grid is not None:
            raise OptionError(
                f"grid={grid!r} is a number of doses, which does not apply to a discrete "
                "treatment. List the values to compare, or leave it out."
            )
        if len(levels) > _MAX_DOSES:
            raise OptionError(
                f"The treatment has {len(levels):,} values, too many to bound one by one. List "
                'some in grid=, or use treatment_type="continuous".'
            )
        return levels, []
    count = DEFAULT_POINTS if grid is None else check_integer("grid", grid, 2, _MAX_DOSES)
    low, high = weighted_quantile(sample.dose, _GRID_QUANTILES, sample.weights)
    if low == high:
        raise DataError(
            f"Most rows have the dose {dose_label(low)}, so there is no default range. "
            "List the doses of interest in grid=."
        )
    doses = np.linspace(low, high, count)
    if grid is None and len(levels) <= min(_MAX_LATTICE, sample.nobs // _ROWS_PER_LEVEL):
        doses = np.unique(levels[_nearest(doses + 1e-9 * (high - low), levels)])
    sparse = lacks_outcomes(sample, Windows.of(doses, bandwidth))
    if not sparse.any() or np.count_nonzero(~sparse) < 2:
        return doses, []
    note = DataWarning(
        f"Too few outcomes are observed at dose {sample.labels.listing(doses[sparse])}, which the "
        "grid leaves out. The always observed are those selected at the remaining doses.",
        code="few-outcomes",
    )
    return doses[~sparse], [note]


def window_counts(sample: Sample, windows: Windows) -> tuple[IntArray, IntArray]:
    """The rows and the selected rows in each window, given rows sorted by dose."""
    row_slices = windows.row_slices(sample.dose)
    rows = np.array([span.stop - span.start for span in row_slices])
    return rows, np.array([np.count_nonzero(sample.selected[span]) for span in row_slices])


def lacks_outcomes(sample: Sample, windows: Windows) -> BoolArray:
    """Whether each dose has too few observed outcomes, given rows sorted by dose."""
    return window_counts(sample, windows)[1] < _min_outcomes(windows)


def require_data(sample: Sample, windows: Windows, treatment: str) -> None:
    """Refuse, by name, doses that the data do not reach; the rows are sorted by dose."""
    low, high = sample.dose[0], sample.dose[-1]
    sparse, discrete = lacks_outcomes(sample, windows), windows.bandwidths is None
    if sparse.any():
        span = f" ({treatment} runs from {dose_label(low)} to {dose_label(high)})"
        raise DataError(
            f"Fewer than {_min_outcomes(windows)} outcomes are observed "
            f"{'at' if discrete else 'within a bandwidth of'} {treatment} = "
            f"{sample.labels.listing(windows.doses[sparse])}. Keep to doses with data"
            f"{'' if sample.labels.shown else span} through grid=, or "
            f"{'merge rare values' if discrete else 'raise bandwidth='}."
        )


def read_rule(sufficient: Sufficient, sample: Sample, grid: FloatArray) -> tuple[Rule, FloatArray]:
    """The rule that `sufficient` names, and the grid with any doses that it adds."""
    names = (*RULES, "all")
    if not isinstance(sufficient, str) or (sample.labels.names and sufficient not in names):
        doses = np.unique(snap_to(sample.labels.read("sufficient", sufficient), grid))
        grid = np.union1d(grid, doses)
        return Rule(given=tuple(np.searchsorted(grid, doses).tolist())), grid
    check_choice("sufficient", sufficient, names)
    rule = RULES.get(sufficient, Rule(given=tuple(range(len(grid)))))
    if rule.must_vary and not sample.covariates.shape[1]:
        raise OptionError(
            'sufficient="individual" needs covariates for the dose to vary with: y ~ d | x.'
        )
    return rule, grid


def snap_to(doses: FloatArray, targets: FloatArray) -> FloatArray:
    """Replace each dose by the increasing target that equals it or prints as it, if one does."""
    nearest = targets[_nearest(doses, targets)]
    printed = np.array([float(dose_label(target)) for target in nearest])
    equal = np.abs(doses - nearest) <= 1e-9 * np.ptp(targets)
    return np.where(equal | (doses == printed), nearest, doses)


def merge_levels(dose: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Sorted doses with those that differ by rounding alone made equal, and their levels."""
    first = np.append(True, np.diff(dose) > _ROUNDING * np.abs(dose[1:]))
    levels = dose[first]
    return levels[np.cumsum(first) - 1], levels


def _nearest(doses: FloatArray, targets: FloatArray) -> IntArray:
    """The position of the nearest of the increasing targets, for each dose."""
    return np.searchsorted((targets[1:] + targets[:-1]) / 2, doses)


def _min_outcomes(windows: Windows) -> int:
    return _MIN_IN_ARM if windows.bandwidths is None else MIN_IN_WINDOW
