"""R's and pandas' spellings, against the same arithmetic done by hand."""

import numpy as np
import pandas as pd
import pytest

import mtereg as mr

CASES = {
    "I(x^2)": lambda f: f.x**2,
    "I(k^2)": lambda f: f.k**2,
    "I(1 + x^2)": lambda f: 1 + f.x**2,
    "I(-x^2)": lambda f: -(f.x**2),
    "I(2*x^2/3)": lambda f: 2 * f.x**2 / 3,
    "I(w^2^0.5)": lambda f: f.w ** (2**0.5),
    "I(k^-1*3)": lambda f: 3 / f.k,
    "I(x - w - k)": lambda f: f.x - f.w - f.k,
    "{x/w/k}": lambda f: f.x / f.w / f.k,
    "I(2*age %% 7)": lambda f: 2 * (f.age % 7),
    "I(age %/% 10L)": lambda f: f.age // 10,
    "log(w, base=2)": lambda f: np.log2(f.w),
    "sqrt(abs(x))": lambda f: f.x.abs() ** 0.5,
    "np.log1p(w)": lambda f: np.log1p(f.w),
    "pmax(x, 0)": lambda f: f.x.clip(0),
    "pmin(x, z, w)": lambda f: f[["x", "z", "w"]].min(axis=1),
    "I(!x > 0)": lambda f: f.x <= 0,
    "I(x > 0 & w < 1 | k == 2)": lambda f: (f.x > 0) & (f.w < 1) | (f.k == 2),
    "I(~(x > 0) & (k != 2))": lambda f: (f.x <= 0) & (f.k != 2),
    "I((x > 0) == TRUE)": lambda f: f.x > 0,
    "I((x > 0) + (w > 1))": lambda f: 1 * (f.x > 0) + (f.w > 1),
    "I(g == 'west')": lambda f: f.g == "west",
    "I('west' != g)": lambda f: f.g != "west",
    "I(g %in% c('east', 'west'))": lambda f: f.g != "north",
    "I(!k %in% 2:3)": lambda f: ~f.k.isin([2, 3]),
    "I(factor(k) == '2')": lambda f: f.k == 2,
    "ifelse(x > 0, log(x), 0)": lambda f: np.log(f.x.where(f.x > 0, 1)),
    "ifelse(x > 0, 'up', 'down')": lambda f: f.x > 0,
    "cut(x, c(-Inf, 0, Inf))": lambda f: f.x > 0,
    "as.factor(k > 2)": lambda f: f.k > 2,
    "as.numeric(x > 0)": lambda f: f.x > 0,
    "I(x - mean(x, na.rm=TRUE))": lambda f: f.x - f.x.mean(),
    "I(x > quantile(x, 0.3))": lambda f: f.x > f.x.quantile(0.3),
    "I((x - x.median()) / x.std())": lambda f: (f.x - f.x.median()) / f.x.std(),
    "I((x > 0).astype(int))": lambda f: f.x > 0,
    "x.clip(-1, 1)": lambda f: f.x.clip(-1, 1),
    "age.between(30, 40)": lambda f: f.age.between(30, 40),
    "g.isin(['east'])": lambda f: f.g == "east",
    "scale(age)": lambda f: (f.age - f.age.mean()) / f.age.std(),
    "I(scale(x)^2)": lambda f: ((f.x - f.x.mean()) / f.x.std()) ** 2,
}


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_expressions_give_the_numbers_they_spell(engine, df, covariates):
    for term, expected in CASES.items():
        values = covariates(term, df, engine=engine).values
        np.testing.assert_allclose(values[:, 0], expected(df).astype(float), err_msg=term)
        assert values.shape[1] == 1


def test_outcome_and_treatment_may_be_expressions(df, build):
    data = df.rename(columns={"w": "yearn.7"})
    design = build("log(yearn.7) ~ I(age > 50) | x | z", data)
    np.testing.assert_array_equal(design.outcome, np.log(df.w))
    np.testing.assert_array_equal(design.treatment, df.age > 50)
    assert (design.info.outcome, design.info.treatment) == ("log(yearn.7)", "I(age > 50)")


def test_polynomials_are_orthonormal_or_raw(df, covariates, same_span):
    powers = np.column_stack([df.x, df.x**2, df.x**3])
    orthonormal = covariates("poly(x, 3)", df).values
    np.testing.assert_allclose(orthonormal.T @ orthonormal, np.eye(3), atol=1e-12)
    assert same_span(orthonormal, powers)
    np.testing.assert_allclose(covariates("poly(x, 3, raw=TRUE)", df).values, powers)


def test_natural_splines_span_the_truncated_power_basis(df, build, same_span):
    """Equations 5.4 and 5.5 of Hastie, Tibshirani and Friedman (2009), also beyond the data."""
    knots = df.x.quantile([0, 0.25, 0.5, 0.75, 1]).to_numpy()
    x = np.linspace(-6, 6, 60)
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    steps = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    expected = np.column_stack([x, steps[:, :-1] - steps[:, -1:]])
    ours, _ = build("y ~ d | ns(x, df=4) | z", df).encode("covariates", {"x": x})
    assert ours.shape == (60, 4)
    assert same_span(ours, expected)


def test_splines_take_the_names_of_r_options(df, covariates):
    ours = covariates("bs(x, knots=0, Boundary.knots=c(-5, 5))", df).values
    theirs = covariates("bs(x, knots=[0], lower_bound=-5, upper_bound=5)", df, engine="patsy")
    np.testing.assert_allclose(ours, theirs.values, atol=1e-12)


def test_an_ordered_categorical_compares_by_its_order(df, covariates):
    df["g"] = pd.Categorical(df.g, ["west", "east", "north"], ordered=True)
    np.testing.assert_array_equal(covariates("I(g >= 'east')", df).values[:, 0], df.g != "west")


def test_single_precision_meets_its_literal(df, build):
    df["rate"] = (df.k / 10).astype("float32")
    design = build("y ~ d | I(rate == 0.1) + I(rate > 0.3) | z", df)
    np.testing.assert_array_equal(design.covariates.values.T, [df.k == 1, df.k > 3])
    np.testing.assert_array_equal(design.at("covariates", {"rate": 0.1}), [1, 0])
    design = build("y ~ d | factor(rate) | z", df)
    assert design.covariates.names[0] == "factor(rate)[T.0.2]"
    np.testing.assert_array_equal(design.at("covariates", {"rate": 0.3}), [0, 1, 0])


def test_context_gives_functions_and_constants(df, covariates):
    context = {"cut": 40, "pair": lambda v: np.column_stack([v, v**2]), "x": 0, "log": np.log2}
    context["initial"] = lambda text: text.str[0]
    block = covariates("I(age > cut) + pair(x) + log(w) + initial(g)", df, context=context)
    expected = [df.age > 40, df.x, df.x**2, np.log2(df.w), df.g == "north", df.g == "west"]
    np.testing.assert_array_equal(block.values.T, expected)


def test_a_function_cannot_change_the_data(df, covariates):
    def doubled(values):
        values *= 2
        return values

    before = df.copy()
    block = covariates("doubled(x) + I(x^2)", df, context={"doubled": doubled})
    np.testing.assert_array_equal(block.values.T, [2 * before.x, before.x**2])
    pd.testing.assert_frame_equal(df, before)


def test_a_misspelt_level_warns(df, build):
    (note,) = build("y ~ d | I(g %in% c('east', 'West')) | z", df).notes
    assert "never 'West'" in str(note)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("agee", r"(?s)no column 'agee'.*Did you mean 'age'.*\n {12}\^{4}$"),
        ("log(Age)", r"(?s)Did you mean 'age'.*\n {16}\^{3}$"),
        ("i.k", r"factor\(k\)"),
        ("ln(w)", "Did you mean 'log'"),
        ("lag(x)", "shift"),
        ("I(g == east)", "Text needs quotes"),
        ("I(x > limit)", "context="),
        ("I(k == '1')", "leave the quotes out"),
        ("I(k == c(1, 2))", "%in%"),
        ("I(g > 'east')", "no order"),
        ("I(x:w)", r"a \* b"),
        ("exp(x, w)", "1 positional argument"),
        ("np.maximum(x, z, w)", "too many arguments"),
        ("poly(x, w, degree=2)", "one column"),
        ("mean(x)", "no value for each row"),
        ("log(2)", "no column of the data"),
        ("poly(k, 4)", "distinct values, 4"),
        ("ns(k, 9)", "knots coincide"),
        ("relevel(g, 'south')", "not one of the levels"),
        ("C(g, Treatment('south'))", "contrast cannot be used"),
        ("factor(g, levels=c('east', 'west'))", "leaves out 'north'"),
        ("cut(x, c(0, 1))", "outside the breaks"),
        ("bs(x, colour=1)", "colour"),
    ],
)
def test_a_bad_expression_is_explained(term, words, df, covariates):
    with pytest.raises(mr.FormulaError, match=words):
        covariates(term, df)
