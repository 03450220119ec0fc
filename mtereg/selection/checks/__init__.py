"""What to warn about."""

from mtereg.errors import IdentificationWarning, MteregWarning
from mtereg.selection.checks.assumptions import assumption_notes, complier_notes, crossing_notes
from mtereg.selection.checks.data import data_notes, dropped_notes
from mtereg.selection.estimator import Estimator
from mtereg.selection.fit import Fit

__all__ = ["assumption_notes", "crossing_notes", "dropped_notes", "fit_notes"]


def fit_notes(estimator: Estimator, fit: Fit) -> list[MteregWarning]:
    """Every warning that the estimates call for."""
    notes = [*fit.variance.notes, *data_notes(estimator, fit), *complier_notes(estimator, fit)]
    if not fit.findings.informative:
        cure = "Use fewer covariates, or a grid= of doses at which more outcomes are observed"
        if len(fit.findings.sufficient) > 1:
            cure = "Use a smaller set in sufficient="
        text = (
            "The bounds are uninformative: the selection rates at the sufficient doses leave an "
            f"always-observed share of zero. {cure}."
        )
        notes.append(IdentificationWarning(text))
    return [*notes, *assumption_notes(estimator, fit)]
