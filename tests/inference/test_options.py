"""The inference options, the checks they are built from, and how warnings are issued."""

import warnings

import numpy as np
import pytest

from mtereg import errors
from mtereg.errors import DataWarning, OptionError
from mtereg.inference.kinds import BOOTSTRAP
from mtereg.inference.options import Inference
from mtereg.options import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_numbers,
    refuse_unused,
)

DEFAULTS = {"vcov": "analytic", "reps": None, "n_jobs": None, "progress": None}


def checked(**options):
    return Inference.checked(**{**DEFAULTS, "level": 0.95, "seed": 0, **options})


def test_good_inference_options_pass():
    assert checked() == Inference()
    assert checked(vcov="bootstrap", reps=np.int64(9), n_jobs=-1) == Inference(BOOTSTRAP, 9, -1)
    assert checked(n_jobs=2, progress=True, parallel_fit=True).n_jobs == 2
    assert checked(progress=False).progress is False


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vcov": "Bootstrap"}, "Did you mean 'bootstrap'"),
        ({"reps": 100}, "reps= does not apply"),
        ({"reps": 100, "parallel_fit": True}, "reps= does not apply"),
        ({"n_jobs": 2}, "n_jobs= does not apply"),
        ({"vcov": "bootstrap", "reps": 1}, "reps must be a whole number of at least 2"),
        ({"vcov": "bootstrap", "n_jobs": 0}, "n_jobs must be"),
        ({"vcov": "bootstrap", "n_jobs": 1.5}, "n_jobs must be"),
        ({"vcov": "bootstrap", "n_jobs": True}, "n_jobs must be"),
        ({"vcov": "bootstrap", "progress": "yes"}, "True or False"),
        ({"level": 95}, "strictly between 0 and 1, not 95"),
        ({"seed": None}, "seed must be a whole number"),
    ],
)
def test_bad_inference_options_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        checked(**options)


def test_checks_return_plain_values_and_copies():
    given = np.array([0.0, 1.0])
    assert not np.shares_memory(check_numbers("q", given, 0, 1, closed=True), given)
    assert check_numbers("q", 0.5).tolist() == [0.5]
    assert type(check_number("a", np.float32(2))) is float
    assert type(check_integer("k", np.int8(3), 3, 3)) is int
    assert check_flag("f", np.True_) is True


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: check_choice("m", None, ["a", "b"]), "m=None is not one of 'a', 'b'.$"),
        (lambda: check_flag("f", 1), "f must be True or False"),
        (lambda: check_integer("k", True, 0), "not True"),
        (lambda: check_integer("k", 2.0, 0), "not 2.0"),
        (lambda: check_integer("k", 4, 1, 3), "from 1 to 3"),
        (lambda: check_number("a", "1"), "must be a number"),
        (lambda: check_number("a", np.nan), "must be finite, not nan"),
        (lambda: check_number("a", 0, 0), "above 0"),
        (lambda: check_number("a", np.inf, 0, closed=True), "finite and at least 0"),
        (lambda: check_number("a", 2, high=1), "below 1"),
        (lambda: check_numbers("q", [0.5, 1], 0, 1), "strictly between 0 and 1, not 1"),
        (lambda: check_numbers("q", []), "list of numbers"),
        (lambda: check_numbers("q", [[1]]), "list of numbers"),
        (lambda: check_numbers("q", "0.5"), "list of numbers"),
        (lambda: check_numbers("q", {"a": 1}), "list of numbers"),
        (lambda: check_numbers("q", True), "list of numbers, not True"),
        (lambda: refuse_unused("here", a=None, b=0), "b= does not apply here"),
    ],
)
def test_checks_name_the_option_and_the_fault(call, message):
    with pytest.raises(OptionError, match=message):
        call()


def test_every_error_and_warning_has_the_packages_base():
    classes = [c for c in vars(errors).values() if isinstance(c, type) and issubclass(c, Exception)]
    assert len(classes) > 10
    for cls in classes:
        assert issubclass(cls, errors.MteregWarning) != issubclass(cls, errors.MteregError)


def test_a_warning_points_past_the_package_at_its_caller():
    inside = {"__name__": "mtereg.family", "emit": errors.emit}
    exec("def fit(notes): emit(notes)", inside)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        inside["fit"]([DataWarning("one"), DataWarning("two")])
    assert [(str(w.message), w.filename) for w in caught] == [("one", __file__), ("two", __file__)]
