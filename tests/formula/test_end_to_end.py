"""Data as researchers hold them give the effects of the clean frame."""

import decimal
import io
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mtereg as mr

FORMULA = "y ~ d | x + age + I(age^2) + age:k + g | z"
OPTIONS = {"weights": "w", "cluster": "town", "vcov": "analytic"}  # a jackknife is 40 fits
QUICK = settings(max_examples=12, derandomize=True, deadline=None, database=None)


def effects(data, formula=FORMULA, **options):
    fit = mr.mte(formula, data, **OPTIONS | options)
    return fit.effects()[["estimate", "std_error"]].to_numpy()


@pytest.fixture(scope="module")
def clean(make_frame):
    return make_frame()


@pytest.fixture(scope="module")
def check(clean):
    expected = effects(clean)

    def check(data, formula=FORMULA, **options):
        np.testing.assert_allclose(effects(data, formula, **options), expected, rtol=1e-6)

    return check


def through_stata(frame):
    file = io.BytesIO()
    small = frame.astype({"age": "int8", "k": "int8", "x": "float32", "g": "category"})
    small.to_stata(file, write_index=False, value_labels={"d": {0: "control", 1: "offered"}})
    return pd.read_stata(io.BytesIO(file.getvalue()))


def with_empty_rows(frame):
    return frame.reindex([-1, *range(200), -2, *range(200, 400), -3])


def words(frame, yes, no):
    return frame.assign(d=np.where(frame.d, np.resize(yes, 400), np.resize(no, 400)))


FRAMES = {
    "int8": lambda f: f.astype(dict.fromkeys(["d", "age", "k", "town"], "int8")),
    "uint8": lambda f: f.astype(dict.fromkeys(["d", "age", "k", "town"], "uint8")),
    "float32": lambda f: f.astype(dict.fromkeys(f.columns.drop("g"), "float32")),
    "nullable": lambda f: f.convert_dtypes(),
    "nullable with NA": lambda f: with_empty_rows(f.astype({"d": bool})).convert_dtypes(),
    "arrow dtypes": lambda f: with_empty_rows(f).convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda f: pa.table(f.astype({"g": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "sparse": lambda f: f.astype({"d": pd.SparseDtype(int, 0), "x": pd.SparseDtype(float, 0)}),
    "string": lambda f: f.astype({"g": "string", "town": "string"}),
    "str": lambda f: f.astype({"g": str}),
    "category": lambda f: f.astype(dict.fromkeys(["g", "d", "town"], "category")),
    "unused levels": lambda f: f.assign(g=pd.Categorical(f.g, ["no", "west", "east", "north"])),
    "objects": lambda f: with_empty_rows(f).astype(object),
    "objects with None": lambda f: f.astype(object).reindex(range(401), fill_value=None),
    "decimals": lambda f: f.assign(x=f.x.map(decimal.Decimal)),
    "polars": pl.from_pandas,
    "polars with nulls": lambda f: pl.from_pandas(with_empty_rows(f).convert_dtypes()),
    "polars with NaN": lambda f: pl.from_pandas(with_empty_rows(f)).with_columns(
        pl.col(pl.Float64).fill_null(np.nan)
    ),
    "polars types": lambda f: pl.from_pandas(f).cast(
        {"g": pl.Categorical, "d": pl.Boolean, "age": pl.Int8, "x": pl.Decimal(12, 6)}
    ),
    "polars enum": lambda f: pl.from_pandas(f).cast({"g": pl.Enum(["west", "x", "east", "north"])}),
    "arrow table": lambda f: pa.table(with_empty_rows(f).astype({"g": "category"})),
    "dict of arrays": lambda f: {name: np.array(f[name].tolist()) for name in f},
    "dict of lists": lambda f: f.to_dict("list"),
    "dict of Series": dict,
    "records": lambda f: f.to_records(index=False),
    "stata": through_stata,
    "csv": lambda f: pd.read_csv(io.StringIO(with_empty_rows(f).to_csv(index=False))),
    "repeated index": lambda f: with_empty_rows(f).set_axis(np.arange(403) % 7),
    "unsorted index": lambda f: f.set_axis(np.arange(400)[::-1]),
    "multi-level index": lambda f: with_empty_rows(f).set_index(["g", "town"], drop=False),
    "unused bad columns": lambda f: pd.concat([f, *[f.x.rename("v") * np.inf] * 2], axis=1),
    "boolean treatment": lambda f: f.astype({"d": bool}),
    "yes and no": lambda f: words(f, ["yes", "Yes", "YES "], ["no", "No"]),
    "true and false": lambda f: words(f, ["TRUE", "true"], ["False"]),
    "text 0 and 1": lambda f: f.astype({"d": str}),
    "yes before no": lambda f: words(f, ["Yes"], ["No"]).astype(
        {"d": pd.CategoricalDtype(["Yes", "No"], ordered=True)}
    ),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_any_storage_gives_the_same_effects(kind, clean, check):
    check(FRAMES[kind](clean))


def test_the_patsy_engine_gives_the_same_effects(clean, check):
    formula = "y ~ d | center(x) + Q('age') + I(age**2) + age:k + C(g, Treatment('west')) | z"
    check(clean.convert_dtypes(), formula, engine="patsy")


@pytest.mark.parametrize(
    "name", ["my age", "âge", "age.7", "lambda", "in", "C", "log", "exp", "I", "T", "np", "a|b~"]
)
def test_any_column_name_works(name, clean, check):
    written = name if name.replace(".", "").isalnum() else f"`{name}`"
    data = clean.rename(columns={"age": unicodedata.normalize("NFD", name)})
    check(data, f"y ~ d | log(exp(x)) + {written} + I({written}^2) + {written}:k + C(g) | z")


@pytest.mark.parametrize(
    ("coding", "treated", "shown"),
    [
        (lambda d: 2 - d, 1, "1"),
        (lambda d: 1 - d, 0, "0"),
        (lambda d: np.where(d, "college", "school"), "college", "college"),
        (lambda d: pd.Categorical.from_codes(2 * d, ["z", "m", "a"], ordered=True), None, "a"),
    ],
)
def test_other_codings_say_which_value_is_treated(coding, treated, shown, clean, check):
    data = clean.assign(d=coding(clean.d))
    check(data, treated=treated)
    assert f"d (treated: {shown})" in str(mr.mte(FORMULA, data, treated=treated).summary())


def test_units_do_not_matter(clean):
    data = clean.assign(cents=(clean.w * 4e6).round(), year=1990 + clean.age % 12)
    formula = "y ~ d | cents + I(cents^2) + year + I(year^2) | z"
    standard = data.assign(
        **{name: (data[name] - data[name].mean()) / data[name].std() for name in ("cents", "year")}
    )
    np.testing.assert_allclose(effects(data, formula), effects(standard, formula), rtol=1e-6)


def test_a_collinear_covariate_warns_and_changes_nothing(clean, check):
    with pytest.warns(mr.DataWarning, match="Dropped from the covariates: months"):
        check(clean.assign(months=12 * clean.age), FORMULA.replace("+ g", "+ g + months"))


def test_the_summary_counts_dropped_rows_by_column(clean):
    data = clean.assign(x=clean.x.mask(clean.index < 3), g=clean.g.mask(clean.index == 2))
    assert "397 used, 3 dropped (x: 3, g: 1)" in str(mr.mte(FORMULA, data).summary())


def test_output_for_each_row_keeps_the_users_labels(clean):
    data = clean.assign(x=clean.x.mask(clean.index < 3)).set_index(["g", "town"], drop=False)
    before = data.copy()
    fit = mr.mte(FORMULA, data)
    assert fit.scores.index.equals(data.index[3:])
    pd.testing.assert_frame_equal(data, before)


def test_a_fit_refuses_an_unseen_level_or_name(clean):
    fit = mr.mte(FORMULA, clean)
    with pytest.raises(mr.DataError, match="no level 'south'"):
        fit.curve(at={"g": "south"})
    with pytest.raises(mr.DataError, match="Did you mean 'age'"):
        fit.curve(at={"agee": 30})


@QUICK
@given(seed=st.integers(0, 2**32 - 1))
def test_row_order_does_not_matter(seed, clean, check):
    check(with_empty_rows(clean).sample(frac=1, random_state=seed))


@QUICK
@given(st.permutations(range(9)), st.permutations(["x", "age", "I(age^2)", "k:age", "g"]))
def test_column_and_term_order_do_not_matter(clean, check, columns, terms):
    check(clean.iloc[:, columns], f"y ~ d | {' + '.join(terms)} | z")


@QUICK
@given(
    st.permutations(["east", "north", "west"]),
    st.sampled_from(["g", "factor(code)", "C(g, Sum)", "C(code, Helmert)", "C(g, Poly)"]),
    st.sampled_from(["formulaic", "patsy"]),
)
def test_factor_coding_does_not_matter(clean, check, levels, term, engine):
    g = pd.Categorical(clean.g, levels)
    check(clean.assign(g=g, code=g.codes), FORMULA.replace("+ g", f"+ {term}"), engine=engine)


def test_a_warning_about_the_data_comes_once_and_before_any_error():
    data = mr.simulate.roy(500).data
    data["region"] = ["North", *["north", "south"] * 249, "south"]
    with pytest.warns(mr.DataWarning, match="North"), pytest.raises(mr.IdentificationError):
        mr.mte("y ~ d | x + region | z", data, first_stage="x + z")
    with pytest.warns(mr.DataWarning) as caught:
        model = mr.MTE("y ~ d | x + I(2 * x) | z", data)
        fits = [model.fit(), model.fit(method="liv")]
    [text] = [str(warning.message) for warning in caught if warning.category is mr.DataWarning]
    assert all(text in fit.warnings for fit in fits)
