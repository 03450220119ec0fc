"""The arrays that the solvers work on."""

from dataclasses import dataclass, field

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.sampling import Sampling
from mtereg.selection.solvers.labels import Labels


@dataclass(frozen=True, eq=False)
class Sample:
    """Doses, selection and outcomes.

    Attributes:
        dose: The treatment.
        selected: One where the outcome is observed, else zero.
        outcome: The outcome, and zero where it is not observed.
        covariates: A column per covariate, without a constant; there may be none.
        sampling: Weights and clusters.
        folds: Each row's fold, or None without sample splitting.
        labels: The words for the doses.
        by_cluster: Whether whole clusters were given their doses.
    """

    dose: FloatArray
    selected: FloatArray
    outcome: FloatArray
    covariates: FloatArray
    sampling: Sampling
    folds: IntArray | None = None
    labels: Labels = field(default_factory=Labels)
    by_cluster: bool = False

    @property
    def nobs(self) -> int:
        return len(self.dose)

    @property
    def weights(self) -> FloatArray:
        return self.sampling.weight_vector()

    @property
    def seen_outcome(self) -> FloatArray:
        """The outcome, with the unselected below all others."""
        return np.where(self.selected > 0, self.outcome, -np.inf)

    def take(self, rows: IntArray) -> "Sample":
        """These rows, in this order; weights and cluster codes keep their values."""
        return Sample(
            self.dose[rows],
            self.selected[rows],
            self.outcome[rows],
            self.covariates[rows],
            self.sampling.take(rows),
            None if self.folds is None else self.folds[rows],
            self.labels,
            self.by_cluster,
        )
