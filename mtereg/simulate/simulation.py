"""What a generator returns."""

from typing import Any, NamedTuple

import pandas as pd


class Simulation(NamedTuple):
    """Simulated data and the true values behind them.

    Attributes:
        data: One row per person.
        truth: True values by name, as the estimator's `effects()` names them, and true curves
            as functions.
    """

    data: pd.DataFrame
    truth: dict[str, Any]
