"""Data that cannot be used as they are: the message names the column, the cause and the cure."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mtereg as mr

FORMULA = "y ~ d | x | z"


def continental(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


SPELLINGS = {
    "plain": "{:.2f}".format,
    "decimal commas": lambda v: f"{v:.2f}".replace(".", ","),
    "thousands": "{:,.2f}".format,
    "continental": continental,
    "swiss": lambda v: f"{v:,.2f}".replace(",", "'"),
    "spaced": lambda v: f"{v:,.2f}".replace(",", "\u00a0"),
    "dollars": "${:,.2f}".format,
    "euros": lambda v: continental(v) + " €",
    "percent": "{:.2f}%".format,
    "padded": " {:.2f} ".format,
    "accounting": lambda v: f"({-v:,.2f})" if v < 0 else f"{v:,.2f}",
    "typeset": lambda v: f"{v:.2f}".replace("-", "\u2212"),
    "full width": lambda v: "".join(c if c == "-" else chr(ord(c) + 0xFEE0) for c in f"{v:.2f}"),
    "mixed objects": lambda v: f"{v:.2f}".replace(".", ",") if v > 0 else v,
}


@pytest.mark.parametrize("mark", [None, ".", "n/a"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_numeric_text_is_refused_and_the_printed_cure_works(spelling, mark, df, build):
    income = (df.x * 4000).round(2)
    df["x"] = pd.Series([SPELLINGS[spelling](v) for v in income], dtype=object)
    if mark is not None:
        df.loc[5, "x"], income[5] = mark, np.nan
    with pytest.raises(mr.DataError, match="'x' looks numeric") as error:
        build(FORMULA, df)
    assert mark is None or repr(mark) in str(error.value)
    (cure,) = [line for line in str(error.value).splitlines() if "to_numeric" in line]
    exec(cure.strip(), {"df": df, "pd": pd})
    np.testing.assert_allclose(build(FORMULA, df).covariates.values[:, 0], income.dropna())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("t ~ d | x | z", {}),
        ("y ~ t | x | z", {}),
        ("y ~ d | log(t) | z", {}),
        ("y ~ d | I(t > 2) | z", {}),
        ("y ~ d | x | t", {}),
        (FORMULA, {"weights": "t"}),
    ],
)
def test_numeric_text_is_refused_in_every_role(formula, options, df, build):
    df["t"] = df.k.astype(str).replace("1", ".")
    with pytest.raises(mr.DataError, match=r"'t' looks numeric.*'\.'"):
        build(formula, df, **options)


def test_factor_overrides_the_check(df, covariates):
    df["t"] = df.k.astype(str)
    expected = covariates("factor(k)", df).values
    np.testing.assert_array_equal(covariates("factor(t)", df).values, expected)


def test_partly_labelled_stata_numbers_are_refused(df, covariates):
    df["age"] = pd.Categorical([v if v < 89 else "89 or older" for v in df.age])
    with pytest.raises(mr.DataError, match="89 or older"):
        covariates("age", df)


def test_text_never_becomes_many_dummies_silently(make_frame, build):
    df = make_frame(1000)
    df["t"] = [f"{v} kg" for v in range(1000)]
    with pytest.raises(mr.DataError, match="1,000 different values"):
        build("y ~ d | t | z", df)
    df["t"] = [f"{v % 120} kg" for v in range(1000)]
    (note,) = build("y ~ d | t | z", df).notes
    assert "120 different values" in str(note)
    assert not build("y ~ d | factor(t) | z", df).notes


@pytest.mark.parametrize("separator", [";", "\t", "|", " "])
def test_a_wrong_separator_gets_a_hint(separator, df, build):
    data = pd.read_csv(io.StringIO(df.to_csv(sep=separator, index=False)))
    with pytest.raises(mr.DataError, match="another separator"):
        build(FORMULA, data)


@pytest.mark.parametrize(
    ("title", "header"), [("", None), ("Survey,,,,,,,,\n", 0), ("Survey\n", 0)]
)
def test_a_header_among_the_data_gets_a_hint(title, header, df, build):
    data = pd.read_csv(io.StringIO(title + df.to_csv(index=False)), header=header)
    with pytest.raises(mr.DataError, match="header was read as data"):
        build(FORMULA, data)


def dates(frame):
    return pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.age, unit="D")


BAD_FRAMES = {
    "'x' is infinite in 1 row.*replace": lambda f: f.assign(x=f.x.where(f.index != 3, np.inf)),
    "'y' is infinite": lambda f: f.assign(y=f.y.where(f.index != 3, -np.inf)),
    "'x' exceeds": lambda f: f.assign(x=f.x.where(f.index != 3, 8.98e307)),
    r"'x' holds dates.*dt\.year": lambda f: f.assign(x=dates(f)),
    "'z' holds dates": lambda f: f.assign(z=dates(f).dt.strftime("%d/%m/%Y")),
    "'y' holds dates": lambda f: f.assign(y=dates(f).dt.date),
    "holds dates": lambda f: pl.from_pandas(f.assign(x=dates(f))),
    r"'x' holds durations.*days=1": lambda f: f.assign(x=dates(f) - dates(f).min()),
    "'x' holds complex": lambda f: f.assign(x=f.x + 1j),
    "'x' holds lists": lambda f: f.assign(x=[[v] for v in f.x]),
    "'y' holds text": lambda f: f.assign(y=f.g),
    "2 columns named 'x'": lambda f: pd.concat([f, f.x], axis=1),
    "several levels": lambda f: pd.concat({"a": f}, axis=1),
    "no rows": lambda f: f[:0],
    "No row is complete.*'x' in 400": lambda f: f.assign(x=np.nan),
    "No row is complete.*'z' in 400": lambda f: f.assign(z=None),
    "too few": lambda f: f.groupby("d").head(2)[:3],
    "reset_index": lambda f: f.set_index("x"),
    "stray characters": lambda f: f.rename(columns={"y": "\ufeffy"}),
    r"columns\.str\.strip": lambda f: f.add_suffix(" "),
    "outcome 'y' is 2 in every row": lambda f: f.assign(y=2),
    "treatment 'd' is 1 in every row.*order of the parts": lambda f: f.assign(d=1),
    "'d' must take two values.*order of the parts": lambda f: f.assign(d=f.k),
    "'d' must take two values.*'west'": lambda f: f.assign(d=f.g),
    "treated=1 or treated=2": lambda f: f.assign(d=f.d + 1),
    "treated='a' or treated='b'": lambda f: f.assign(d=pd.Categorical(np.where(f.d, "a", "b"))),
    "differ in length": lambda f: {**f.to_dict("list"), "x": [1, 2]},
    "different indexes": lambda f: {**f, "x": f.x[::-1]},
    "read_csv": lambda f: "survey.csv",
    "not ndarray": lambda f: f.to_numpy(),
}


@pytest.mark.parametrize("words", BAD_FRAMES)
def test_a_bad_frame_is_explained(words, df, build):
    with pytest.raises(mr.DataError, match=words):
        build(FORMULA, BAD_FRAMES[words](df))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("log(k - 1) ~ d | x | z", r"'log\(k - 1\)' is infinite.*logarithm of zero"),
        ("y ~ d | scale(log(k - 1)) | z", "logarithm of zero"),
        ("y ~ d | sqrt(x) | z", "undefined.*negative"),
        ("y ~ d | I(log(x - 9) > 0) | z", "undefined"),
        ("y ~ d | I(1/(k - 1)) | z", "division by zero"),
        ("poly(y, 2) ~ d | x | z", "must be one column"),
        ("y ~ d | x + y | z", "outcome 'y' is used again"),
        ("log(w) ~ d | x | z:w", r"outcome 'log\(w\)' is used again"),
        ("y ~ I(y > 0) | x | z", "outcome 'y' is used again"),
        ("I(y - x) ~ d | x + y | z", "used again"),
        ("y ~ d | x*d | z", "treatment 'd' is used again"),
        ("y ~ I(age > 50) | age | z", "used again"),
    ],
)
def test_a_bad_use_of_columns_is_explained(formula, words, df, build):
    with pytest.raises(mr.MteregError, match=words):
        build(formula, df)


def test_a_change_score_may_control_for_its_baseline(df, build):
    np.testing.assert_array_equal(build("I(y - x) ~ d | x | z", df).outcome, df.y - df.x)


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"weights": "x"}, mr.DataError, "'x' are negative"),
        ({"weights": "0*w"}, mr.DataError, "all zero"),
        ({"weights": "ww"}, mr.DataError, "weights=.*Did you mean 'w'"),
        ({"weights": "my weight"}, mr.DataError, "no column 'my weight'"),
        ({"weights": [1, 2]}, mr.DataError, "2 values"),
        ({"weights": np.full(400, np.inf)}, mr.DataError, "infinite"),
        ({"weights": True}, mr.DataError, "one value for each row"),
        ({"weights": pd.Series(1, range(1, 401))}, mr.DataError, "index"),
        ({"cluster": np.ones(400)}, mr.DataError, "single cluster"),
        ({"cluster": ["g", "k", "w"]}, mr.OptionError, "one or two ways"),
        ({"cluster": "~town"}, mr.OptionError, "leave out the ~"),
        ({"treated": "yes"}, mr.DataError, "Use one of 0, 1"),
        ({"missing": "omit"}, mr.OptionError, "'drop', 'raise'"),
        ({"engine": "patsi"}, mr.OptionError, "Did you mean 'patsy'"),
        ({"context": [1]}, mr.OptionError, "must map"),
        ({"parts": {"common": ["w"]}}, mr.OptionError, "as text"),
        ({"parts": {"first_stage": "d ~ z"}}, mr.FormulaError, "without ~"),
        ({"parts": {"first_stage": "z + y"}}, mr.FormulaError, "used again"),
    ],
)
def test_a_bad_option_is_explained(options, kind, words, df, build):
    with pytest.raises(kind, match=words):
        build(FORMULA, df, **options)


@pytest.mark.parametrize(
    ("instruments", "words"),
    [
        ("1", "the part is empty"),
        ("x", r"x \(already among the covariates\)"),
        ("one", r"one \(constant\)"),
        ("factor(one)", r"\(constant\)"),
        ("I(3 - 2*x)", "collinear with the covariates"),
    ],
)
def test_an_excluded_instrument_is_needed(instruments, words, df, build):
    with pytest.raises(mr.IdentificationError, match=words):
        build(f"y ~ d | x | {instruments}", df.assign(one=1))


def test_collinear_columns_are_dropped_in_order_and_named(df, build):
    df = df.assign(total=df.x + df.w, twice=2 * df.z, one=1.0, half=df.age / 2)
    parts = {"common": "age + half + x", "first_stage": "z + total + twice"}
    design = build("y ~ d | x + one + w + total + k | z + twice + I(age + 1)", df, parts=parts)
    np.testing.assert_array_equal(design.covariates.values, df[["x", "w", "k"]])
    assert design.covariates.values.flags.f_contiguous
    assert design.parts["common"].names == ("age",)
    assert design.instruments[0].names == ("z",)
    assert design.parts["first_stage"].names == ("z", "total")
    first, common, instruments, stage = map(str, design.notes)
    assert "one (constant); total (collinear" in first
    assert "x (already among the covariates); half (collinear" in common
    assert "twice, I(age + 1) (collinear" in instruments
    assert "first_stage=: twice" in stage
    np.testing.assert_array_equal(design.variable("k"), df.k)
    np.testing.assert_array_equal(design.variable("one"), df.one)


def test_collinearity_is_seen_through_single_precision(df, build):
    df = df.assign(a=50 + df.x / 3, b=20 + df.w / 7, year=2000 + df.k)
    data = df.assign(total=df.a + df.b, square=df.year**2).drop(columns="g").astype("float32")
    design = build("y ~ d | a + b + total + year + square | z", data)
    assert design.covariates.names == ("a", "b", "year", "square")


def test_an_empty_cell_is_dropped_and_named(df, build):
    design = build("y ~ d | g*factor(k) | z", df[(df.g != "west") | (df.k != 3)])
    (note,) = design.notes
    assert isinstance(note, mr.DataWarning)
    assert "g[T.west]:factor(k)[T.3] (an empty cell)" in str(note)
    assert len(design.covariates.names) == 10


@pytest.mark.parametrize(
    ("level", "words"),
    [
        ("West", "'West' and 'west'"),
        ("west ", "case, spaces"),
        ("\uff57est", "encoding"),
        (".", "missing"),
    ],
)
def test_doubtful_levels_warn(level, words, df, build):
    df.loc[:9, "g"] = level
    design = build("y ~ d | g*x | z", df)
    (note,) = design.notes
    assert isinstance(note, mr.DataWarning) and words in str(note)
    assert len(design.covariates.names) == 7
