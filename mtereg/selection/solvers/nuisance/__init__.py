"""The models of selection, dose and outcome that are fitted outside each fold."""
