"""What to warn about."""

from mtereg.design.info import SampleInfo
from mtereg.errors import MteregWarning
from mtereg.selection.checks import assignment, assumptions, data
from mtereg.selection.fit import Fit


def fit_notes(fit: Fit, info: SampleInfo) -> list[MteregWarning]:
    """Every warning that the estimates call for."""
    notes = [*fit.variance.notes, *data.data_notes(fit), *assumptions.complier_notes(fit)]
    notes += assignment.assignment_notes(fit, dict(info.dropped).get("singletons", 0))
    return [*notes, *assumptions.zero_share_notes(fit), *assumptions.assumption_notes(fit)]
