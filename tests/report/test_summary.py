import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mtereg as mr
from mtereg.errors import emit
from mtereg.report.numbers import format_number, format_p_value


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.12345, "0.1235"),
        (-0.0, "0.0000"),
        (1234.5678, "1234.57"),
        (-12345678.9, "-12345679"),
        (3.2e-7, "3.20e-07"),
        (-4.5e12, "-4.50e+12"),
        (math.nan, "."),
        (-math.inf, "-inf"),
    ],
)
def test_number_formats(value, text):
    assert format_number(value) == text


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(-1e300, 1e300))
def test_every_number_is_short_and_keeps_two_figures(value):
    text = format_number(value)
    assert len(text) <= 10
    assert float(text) == pytest.approx(value, rel=0.05, abs=0)


def test_p_values():
    assert [format_p_value(p) for p in (0.0009, 0.05, math.nan)] == ["<0.001", "0.050", "."]


def test_the_answer_comes_first(toy):
    lines = repr(toy(level=0.9)).splitlines()
    assert lines[0] == "Marginal treatment effects of college on lwage"
    assert lines[2].endswith("90% low   90% high")
    assert lines[3].split() == ["ATE", "0.5000", "0.1000", "5.00", "<0.001", "0.3355", "0.6645"]


def test_the_sample_and_the_warnings_are_described(toy):
    fit = toy(
        notes=(mr.IdentificationWarning("The instrument is weak."),),
        n_dropped=1200,
        dropped=(("IQ", 1200),),
        weights="w",
        cluster="county",
        n_clusters=40,
        treated="'yes'",
    )
    text = " ".join(repr(fit).split())
    assert "3,010 used, 1,200 dropped (IQ: 1,200); weighted by w; 40 clusters (county)" in text
    assert "college (treated: 'yes')" in text
    assert text.endswith("Warning: The instrument is weak.")


def test_long_labels_wrap_and_the_columns_stay_aligned(toy):
    rows = {"a label of many words " * 3: (1e-9, 3e-10), "b" * 90: (-1.2e12, 1e11), "c": (1, 2)}
    lines = repr(toy(rows, roles=(("Covariates", " + ".join(["x"] * 90)),))).splitlines()
    assert max(map(len, lines)) <= 80
    numbered = [line for line in lines if line.startswith(("Effects", "a label", "bb", "c "))]
    assert len(numbered) == 4
    assert len(set(map(len, numbered))) == 1


def test_columns_that_do_not_fit_go_underneath(toy):
    frame = pd.DataFrame(
        np.arange(1.0, 13).reshape(1, -1),
        pd.MultiIndex.from_tuples([(1, 0.5)]),
        [f"column_{j}" for j in range(12)],
    )
    text = repr(toy(frame))
    assert max(map(len, text.splitlines())) <= 80
    assert text.count("1, 0.5") == 2
    assert all(f" {j}.0000" in text for j in range(1, 13))


def test_html_escapes_the_users_text(toy):
    attack = "<script>"
    fit = toy(
        {attack: (1, 1)}, outcome=attack, roles=((attack, attack),), notes=(mr.DataWarning(attack),)
    )
    assert attack not in fit._repr_html_()
    assert fit._repr_html_().count("&lt;script&gt;") == 5


def test_an_estimate_near_zero_keeps_the_decimals_of_its_column(toy):
    ordinary = str(toy({"a": (1.0, 0.1), "b": (2.0, 0.1), "c": (0.0008, 0.1)}))
    assert " 0.0008 " in ordinary
    assert " 8.00e-04 " in str(toy({"c": (0.0008, 0.1)}))


def test_the_gravest_warning_comes_first(toy):
    class Special(mr.IdentificationWarning):
        pass

    fit = toy(
        notes=(
            mr.ExtrapolationWarning("e"),
            mr.InferenceWarning("d"),
            Special("b"),
            mr.IdentificationWarning("c"),
            mr.ConvergenceWarning("a"),
        )
    )
    assert fit.warnings == tuple("abcde")
    with pytest.warns(mr.MteregWarning) as issued:
        emit(iter(fit._info.notes))
    assert tuple(str(warning.message) for warning in issued) == fit.warnings
    rule, *rest = repr(fit).splitlines()[-10:]
    assert "5 warnings" in rule
    assert "\n".join(rest) == "\n\n".join(f"Warning: {text}" for text in "abcde")


def test_interval_ends_near_zero_keep_the_decimals_of_the_other_ends(toy):
    assert " 0.0004" in str(toy({"c": (-0.1956, 0.1), "d": (-0.5, 0.1)}))
