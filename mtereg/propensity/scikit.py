"""Checking, seeding and fitting scikit-learn estimators, classifiers and regressors alike."""

from typing import Any, Protocol, TypeGuard

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import OptionError


class Learner(Protocol):
    """An estimator with scikit-learn's interface."""

    def fit(self, *args: Any, **kwargs: Any) -> Any: ...

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...


def is_learner(candidate: object) -> TypeGuard[Learner]:
    """Whether this is an estimator object with scikit-learn's interface."""
    has_interface = hasattr(candidate, "fit") and hasattr(candidate, "get_params")
    return has_interface and not isinstance(candidate, type)


def learner_name(learner: Any) -> str:
    """The class name of the estimator, or of the last step of a pipeline."""
    steps = getattr(learner, "steps", None)
    return learner_name(steps[-1][1]) if steps else type(learner).__name__


def check_classifier(option: str, learner: Learner) -> None:
    """Refuse a learner that gives no probabilities."""
    if not hasattr(learner, "predict_proba"):
        raise OptionError(
            f"{option}= needs a classifier with predict_proba, which {learner_name(learner)} "
            "lacks. Use a classifier, and wrap one without probabilities in "
            "CalibratedClassifierCV."
        )


def seeded_clone(learner: Learner, seed: int) -> Any:
    """An unfitted copy in which each unset random_state, however deep, follows from `seed`."""
    from sklearn.base import clone

    copy = clone(learner)
    rng = np.random.default_rng(seed)
    for name, value in sorted(copy.get_params(deep=True).items()):
        if name.rpartition("__")[2] == "random_state" and value is None:
            copy.set_params(**{name: int(rng.integers(2**31))})
        elif hasattr(value, "split") and getattr(value, "random_state", 0) is None:
            # A splitter is not an estimator, so its parameters are not listed.
            value.random_state = int(rng.integers(2**31))
    return copy


def weight_keyword(learner: Any) -> str | None:
    """The keyword by which `learner.fit` takes sample weights, or None if it takes none."""
    from sklearn.utils.validation import has_fit_parameter

    if steps := getattr(learner, "steps", None):
        name, last = steps[-1]
        inner = weight_keyword(last)
        return inner and f"{name}__{inner}"
    if hasattr(learner, "refit") and hasattr(learner, "estimator"):  # a parameter search
        return weight_keyword(learner.estimator)
    if members := getattr(learner, "estimators", None):  # voting or stacking
        keywords = {weight_keyword(member) for _, member in members if member != "drop"}
        return "sample_weight" if keywords == {"sample_weight"} else None
    return "sample_weight" if has_fit_parameter(learner, "sample_weight") else None


def check_takes_weights(learner: Learner) -> str:
    """The learner's keyword for sample weights, refusing a learner without one."""
    keyword = weight_keyword(learner)
    if keyword is None:
        raise OptionError(
            f"{learner_name(learner)} takes no sample_weight, so it cannot honour the weights. "
            "Use a learner that does, such as a random forest or gradient boosting."
        )
    return keyword


def fit_learner(
    learner: Learner,
    values: FloatArray,
    target: FloatArray,
    weights: FloatArray | None = None,
    seed: int = 0,
) -> Any:
    """A seeded copy of the learner, fitted to the rows of positive weight.

    The weights are scaled to mean one, so that their scale does not act as a penalty.
    """
    from sklearn import config_context

    keywords = {}
    if weights is not None:
        used = weights > 0
        values, target, weights = values[used], target[used], weights[used]
        if np.ptp(weights) > 0:
            keywords[check_takes_weights(learner)] = weights / weights.mean()
    model = seeded_clone(learner, seed)
    with config_context(enable_metadata_routing=False):
        model.fit(values, target, **keywords)
    return model


def predict_probability(classifier: Any, values: FloatArray) -> FloatArray:
    """P(target = 1) from a classifier fitted to zeros and ones."""
    probabilities = np.asarray(classifier.predict_proba(values), dtype=float)
    return probabilities @ (np.asarray(classifier.classes_) == 1).astype(float)
