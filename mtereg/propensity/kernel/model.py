"""A kernel regression of the treatment on discrete and continuous variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.errors import IdentificationWarning, MteregWarning, OptionError
from mtereg.inference.sampling import Sampling
from mtereg.numerics.blocks import row_blocks
from mtereg.propensity.calibration import check_calibration, refuse_perfect_prediction
from mtereg.propensity.folds import DEFAULT_FOLDS, FOLD_STREAM, assign_folds, content_order
from mtereg.propensity.kernel.axes import ALTERNATIVES, find_axes
from mtereg.propensity.kernel.grid import Grid, choose_bandwidths, leave_fold_out, leave_one_out
from mtereg.propensity.kernel.settings import Kernel
from mtereg.propensity.stage import FirstStage, inside

_ROWS_PER_CELL = 5  # the usual least count for a cell of a table


@dataclass(frozen=True, eq=False)
class KernelModel:
    """The rows on their grid, with the bandwidths chosen.

    Attributes:
        positions: `grid.locate` of the sample.
    """

    grid: Grid
    positions: FloatArray
    treatment: FloatArray
    bandwidths: tuple[float, ...]

    def fit(self, sampling: Sampling) -> "KernelStage":
        """Bin the rows, fit a local line at each node, and interpolate back to the rows."""
        nodes, arm = self.grid.nearest(self.positions), self.treatment.astype(np.intp)
        arms = self.grid.totals(nodes, arm, 2, sampling.weight_vector())
        surface, _ = self.grid.smooth(arms, self.bandwidths)
        return KernelStage(self, surface, self.scores(surface, self.positions))

    def scores(self, surface: FloatArray, positions: FloatArray) -> FloatArray:
        """The fit at the nodes, interpolated to some rows' positions."""
        blocks = (positions[:, rows] for rows in row_blocks(positions.shape[1]))
        return np.concatenate([inside(self.grid.interpolate(surface, at)) for at in blocks])


@dataclass(frozen=True, eq=False)
class KernelStage(FirstStage):
    """A fitted KernelModel; `surface` is the fit at the nodes of its grid."""

    model: KernelModel
    surface: FloatArray
    scores: FloatArray
    notes: tuple[MteregWarning, ...] = ()

    @property
    def bandwidths(self) -> dict[str, float]:
        """By variable: in normal scores if it is continuous, from 0 to 1 if it is discrete."""
        names = (axis.name for axis in self.model.grid.axes)
        return dict(zip(names, self.model.bandwidths, strict=True))

    @property
    def label(self) -> str:
        grid = self.model.grid
        parts = [f"{grid.axes[k].name}: {self.model.bandwidths[k]:.2g}" for k in grid.continuous]
        if not parts:
            return f"kernel ({grid.size} cells)"
        return f"kernel ({'local mean; ' * (not grid.local_linear)}bandwidth {', '.join(parts)})"

    @property
    def details(self) -> dict[str, float]:
        return {f"bandwidth[{name}]": value for name, value in self.bandwidths.items()}

    def predict(self, values: FloatArray) -> FloatArray:
        """Scores of new rows, flat beyond the sample's range; NaN where a value is missing."""
        scores = np.full(len(values), np.nan)
        complete = np.isfinite(values).all(axis=1)
        if complete.any():
            positions = self.model.grid.locate(values[complete])
            scores[complete] = self.model.scores(self.surface, positions)
        return scores

    def refit(self, sampling: Sampling) -> "KernelStage":
        return self.model.fit(sampling)


def fit_kernel(
    values: FloatArray,
    names: Sequence[str],
    treatment: FloatArray,
    sampling: Sampling,
    seed: int = 0,
    settings: Kernel | None = None,
) -> KernelStage:
    """Local regression with a product kernel; bandwidths that are not given are cross-validated.

    The rows are binned, so only the binning and the final interpolation grow with the sample.
    Cross-validation leaves out one row at a time, or folds of whole clusters: a row's
    neighbours from its own cluster share its shocks, and would make too narrow a bandwidth
    look good.

    A row counts in its own score: leaving it out adds variance.
    """
    settings = settings or Kernel()
    grid = Grid(tuple(find_axes(values, names, sampling.weights)), settings.local == "line")
    candidates = settings._candidates(grid.axes)
    positions, weights = grid.locate(values), sampling.weight_vector()
    nodes, arm = grid.nearest(positions), treatment.astype(np.intp)
    _refuse_sparse_cells(grid, np.bincount(nodes, minlength=grid.size))
    if sampling.n_clusters is None:
        criterion = leave_one_out(grid, nodes, arm, weights)
    else:
        count = min(DEFAULT_FOLDS, sampling.n_clusters)
        order = content_order([*values.T, treatment])
        rng = np.random.default_rng([seed, FOLD_STREAM])
        folds = assign_folds(count, order, treatment, sampling, rng)
        criterion = leave_fold_out(grid, nodes, arm, weights, folds)
    bandwidths = settings._adjusted(grid.axes, choose_bandwidths(grid, criterion, candidates))
    model = KernelModel(grid, positions, treatment, bandwidths)
    stage = model.fit(sampling)
    refuse_perfect_prediction("The kernel first stage", stage.scores, treatment, sampling)
    if settings._is_default or not (
        fault := check_calibration(stage.scores, treatment, sampling).fault
    ):
        return stage
    note = IdentificationWarning(
        f"The kernel's scores are badly calibrated: {fault}. That biases the effects. Let "
        'cross-validation choose the bandwidths, with local="line".',
        code="miscalibrated-kernel",
    )
    return replace(stage, notes=(note,))


def _refuse_sparse_cells(grid: Grid, counts: IntArray) -> None:
    cells = np.count_nonzero(counts.reshape(grid.shape).sum(axis=tuple(grid.continuous)))
    if cells * _ROWS_PER_CELL > counts.sum():
        raise OptionError(
            f'propensity="kernel" needs {_ROWS_PER_CELL} rows on average for each combination of '
            f"the discrete variables, but {counts.sum():,} rows fall in {cells:,}. {ALTERNATIVES}"
        )
