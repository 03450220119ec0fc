"""The rows on which checks look at a large sample."""

from dataclasses import replace
from functools import cached_property

from mtereg.diagnostics.subsample import scattered_rows, subsample_stride
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.propensity.given import GivenStage


class DiagnosticSubsample:
    """Rows from all over a sample, or all of a small one, or of one with factors or counts."""

    def __init__(self, whole: Sample) -> None:
        self._whole = whole
        stride = subsample_stride(whole.sampling.nobs, whole.columns.regressors.width)
        self.stride = (
            1 if whole.columns.has_factors or whole.sampling.counts is not None else stride
        )
        self.span = scattered_rows(whole.sampling.nobs, self.stride)

    @cached_property
    def sample(self) -> Sample:
        """The rows as a sample of their own."""
        return self.of(self._whole)

    @cached_property
    def rows(self) -> Rows:
        """The rows as one block of the whole sample, whose first stage they keep."""
        return Rows(self._whole, self.span, self.sample.columns.regressors.part())

    def of(self, whole: Sample) -> Sample:
        """These rows of any sample, with the scores taken as given."""
        span, columns = self.span, whole.columns
        if isinstance(span, slice):
            return whole

        def rows() -> Sample:
            regressors, treatment = columns.regressors.take(span), columns.treatment[span]
            return Sample(
                replace(columns, outcome=treatment, treatment=treatment, regressors=regressors),
                GivenStage(whole.stage.scores[span]),
                whole.sampling.among(span),
                None if whole.kept is None else whole.kept[span],
                whole.basis,
            )

        found = whole.shared(("subsample", self.stride), rows)
        own = replace(found.columns, outcome=columns.outcome[span])
        return replace(found, columns=own, basis=whole.basis)
