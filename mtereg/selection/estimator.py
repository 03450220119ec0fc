"""The data and choices of a fit, ready to be solved, resampled or varied."""

from dataclasses import dataclass, replace

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import IdentificationError, OptionError
from mtereg.inference.options import Inference
from mtereg.inference.sampling import Sampling
from mtereg.inference.variance import Variance, estimate_variance
from mtereg.selection.bandwidths import Bandwidth
from mtereg.selection.settings import Sufficient, TreatmentType, read_rule
from mtereg.selection.solvers.labels import DoseLabels
from mtereg.selection.solvers.reweighting import ReweightedTrimming
from mtereg.selection.solvers.rules import Rule
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.solvers.solution import Solution, Solver
from mtereg.selection.solvers.subgroups import SelectionPair, Violation, find_violation
from mtereg.selection.solvers.windows import Windows

_CHECKED_ARMS = 20  # each costs a pass over the rows for every grouping
_CHECKED_DOSES = 3  # of a continuous grid: its ends and its middle
_HARMLESS = 1.5  # by a rule of thumb, the standard errors by which the share may be overstated


@dataclass(frozen=True, eq=False)
class Estimator:
    """Everything that determines the estimates.

    Attributes:
        solver: The method, with the sample and the grid.
        treatment: The treatment's name, for messages.
        bandwidth: None for a discrete treatment.
        rule: The sufficient dose or set, or how it is estimated.
    """

    solver: Solver
    treatment: str
    treatment_type: TreatmentType
    bandwidth: Bandwidth | None
    rule: Rule
    inference: Inference

    @property
    def sample(self) -> Sample:
        return self.solver.sample

    @property
    def grid(self) -> FloatArray:
        return self.solver.grid

    @property
    def labels(self) -> DoseLabels:
        return self.sample.labels

    @property
    def for_compliers(self) -> bool:
        return self.sample.offered is not None

    def __post_init__(self) -> None:
        if self.reweighting is not None and self.rule.must_vary:
            raise OptionError(
                'sufficient="individual" does not apply with an instrument or absorb=, where '
                "selection must move one way for everybody. Leave it out."
            )

    @property
    def reweighting(self) -> ReweightedTrimming | None:
        """The solver, if it compares two random groups."""
        return self.solver if isinstance(self.solver, ReweightedTrimming) else None

    @property
    def complier_share(self) -> tuple[float, float] | None:
        """The share of compliers and its standard error, if there is an instrument."""
        return self.reweighting.complier_share if self.reweighting and self.for_compliers else None

    def assuming(self, sufficient: Sufficient) -> "Estimator":
        """The same under another rule for the sufficient dose; given doses join the grid."""
        rule, grid = read_rule(sufficient, self.sample, self.grid)
        solver = self.solver if len(grid) == len(self.grid) else replace(self.solver, grid=grid)
        return replace(self, solver=solver, rule=rule)

    def solve(self, windows: Windows, resample: Sampling | None = None) -> Solution:
        """The estimates on the sample, or on a resample."""
        return self.solver.solve(windows, resample or self.sample.sampling, self.rule)

    def variance(self, solution: Solution, pilot: Windows, windows: Windows) -> Variance:
        """The solution's covariance. Draws choose their bandwidths again, and deletions do not."""
        # `refit` is sent to the workers, so it holds no more of the solution than it needs.
        options, informative = self.inference, solution.findings.informative
        keeps_models = options.kind.deletes_clusters or not self.solver.refits_draws
        with_same_models = solution.with_same_models if keeps_models else None

        def refit(resample: Sampling) -> FloatArray:
            if with_same_models is not None:
                values, positive = with_same_models(resample)
            else:
                own = windows if resample.is_deletion else self.choose_windows(pilot, resample)
                draw = self.solve(own, resample)
                values, positive = draw.values, draw.findings.informative
            if informative and not positive:
                raise IdentificationError("The always-observed share was zero.")
            return values

        sampling, analytic = self.sample.sampling, solution.covariance
        return estimate_variance(solution.values, sampling, options, analytic=analytic, refit=refit)

    def violation(self, solution: Solution, variance: Variance) -> Violation | None:
        """Look in subgroups for a dose with less selection than their sufficient doses have."""
        sample, size, groupings = self.sample, len(self.grid), self.solver.subgroups(self.rule)
        if not groupings or solution.findings.is_set:
            return None
        count = min(size, _CHECKED_ARMS if self.bandwidth is None else _CHECKED_DOSES)
        own, others = solution.findings.positions(sample.nobs), np.linspace(0, size - 1, count)
        positions = np.tile(np.append(0, others.astype(int)), (sample.nobs, 1))
        positions[:, 0] = own
        rates, riesz = solution.selection_at(positions)
        pairs = (
            (other, SelectionPair.of(sample.selected, rates[[j, 0]], riesz[[j, 0]]), own != other)
            for j, other in enumerate(positions[0, 1:].tolist(), 1)
        )
        harmless = _HARMLESS * max(variance.covariance[-1, -1], 0) ** 0.5
        if self.complier_share is not None:  # the gaps are the offer's, and so are diluted
            harmless *= self.complier_share[0]
        return find_violation(pairs, groupings, sample.sampling, harmless)

    def choose_windows(self, pilot: Windows, resample: Sampling | None = None) -> Windows:
        """The windows to use: the pilot's own, unless a plug-in rule chooses others."""
        if self.bandwidth is None or self.bandwidth.plug_in is None:
            return pilot
        near = self.solve(pilot, resample)
        far = self.solve(replace(pilot, bandwidths=2 * pilot.radii), resample)
        return self.bandwidth.plug_in.windows(self.sample, pilot, near, far)
