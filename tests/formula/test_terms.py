"""The term algebra and the coding of factors, against formulaic's and patsy's own matrices."""

import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest

import mtereg as mr
from mtereg.design import coding
from mtereg.formula import Layout

ALGEBRA = ["x*age", "x:age", "(x + age + w)^2", "(x + age + w)**3 - x:w", "x*age*w", "g/x"]
ALGEBRA += ["g", "g*x", "g:x", "g*C(k)", "g:C(k)", "g + g:C(k)", "x + x:g:C(k)", "(g + C(k)):x"]
ALGEBRA += ["g*C(k)*x", "1 + x", "(x + w)/g", "C(g, Sum)*C(k, Helmert)"]


@pytest.mark.parametrize("terms", ALGEBRA)
def test_terms_span_what_formulaic_and_patsy_build(terms, df, build, same_span):
    design = build(f"y ~ d | {terms} | z", df)
    ours = design.covariates.values
    theirs = np.asarray(formulaic.model_matrix(terms, df))
    assert ours.shape[1] == theirs.shape[1] - 1
    assert same_span(ours, theirs)
    assert same_span(ours, np.asarray(patsy.dmatrix(terms.replace("^", "**"), df)))
    assert not design.notes


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=5)",
        "bs(x, df=4, degree=2):g",
        "cr(x, df=4, constraints='center')",
        "center(x) + standardize(age)",
        "C(g, Treatment('west'))*x",
        "C(g, Sum) + C(k, Poly)",
        "C(k, Diff) + C(g, Helmert)",
        "C(k, levels=[3, 1, 2, 4]) + np.log(w) + I(x**2) + Q('age')",
    ],
)
def test_both_engines_span_the_same_columns(terms, df, covariates, same_span):
    blocks = [covariates(terms, df, engine=engine).values for engine in ("formulaic", "patsy")]
    assert blocks[0].shape == blocks[1].shape
    assert same_span(*blocks)
    reference = np.asarray(patsy.dmatrix(terms, df))[:, 1:]
    gaps = np.abs(blocks[1][:, :, None] - reference[:, None, :]).max(axis=0)
    assert gaps.min(axis=1).max() < 1e-10  # each of patsy's columns, in any order


def test_tensor_products_need_patsy(df, covariates):
    terms = "te(cr(x, df=3), cr(w, df=3), constraints='center')"
    ours = covariates(terms, df, engine="patsy").values
    np.testing.assert_allclose(ours, np.asarray(patsy.dmatrix(terms, df))[:, 1:], atol=1e-12)
    with pytest.raises(mr.FormulaError, match="no function 'te'"):
        covariates(terms, df)


def test_columns_are_named_and_ordered_as_in_r(df, covariates):
    block = covariates("x:g + g + x + poly(w,2) + I(x^2)", df)
    assert block.names == (
        *("g[T.north]", "g[T.west]", "x", "poly(w, 2)[1]", "poly(w, 2)[2]", "I(x^2)"),
        *("x:g[T.north]", "x:g[T.west]"),
    )
    assert block.variables == ("g", "x", "w")
    assert block.column_variables[-1] == ("x", "g")
    np.testing.assert_array_equal(block.values[:, -1], df.x * (df.g == "west"))


@pytest.mark.parametrize(
    "terms",
    [
        "relevel(factor(g), ref='west')",
        "relevel(g, 'west')",
        "factor(g, levels=c('west', 'east', 'north'))",
        "factor(g, c('west', 'east', 'north'))",
        "C(g, Treatment('west'))",
        "C(g, contr.treatment(base='west'))",
    ],
)
def test_the_base_level_can_be_chosen(terms, df, covariates):
    expected = np.column_stack([df.g == "east", df.g == "north"])
    np.testing.assert_array_equal(covariates(terms, df).values, expected)


def test_instruments_are_coded_given_the_covariates(df, build):
    design = build("y ~ d | x + g | z*g + x + x:g", df)
    names = ("z", "z:g[T.north]", "z:g[T.west]", "x:g[T.north]", "x:g[T.west]")
    assert design.instruments[0].names == names
    assert not design.notes


@pytest.mark.parametrize(
    ("terms", "words"),
    [("x + x^2", "write I(x^2)"), ("x**2", "just x"), ("x - w", "I(a - b)"), ("x*x", "I(x^2)")],
)
def test_arithmetic_outside_a_call_warns(terms, words, df, build):
    design = build(f"y ~ d | {terms} | z", df)
    (note,) = design.notes
    assert isinstance(note, mr.FormulaWarning) and words in str(note)
    assert design.covariates.names == ("x",)


@pytest.mark.parametrize("terms", ["x - 1", "0 + x", "-1 + x", "x + 0", "x + -1", "x - (1 + w)"])
def test_the_intercept_cannot_be_removed(terms, df, covariates):
    with pytest.raises(mr.FormulaError, match="intercept is always"):
        covariates(terms, df)


@pytest.mark.parametrize("terms", ["2*x", "x/100", "x^0.5", "x^w", "-x"])
def test_numbers_and_signs_belong_inside_a_call(terms, df, covariates):
    with pytest.raises(mr.FormulaError, match=r"I\("):
        covariates(terms, df)


def test_missing_and_extra_parts_are_marked(df, build):
    with pytest.raises(mr.FormulaError, match=r"(?s)part is missing.*y ~ d \| 1 \| z.* {13}\^$"):
        build("y ~ d | z", df)
    with pytest.raises(mr.FormulaError, match=r"(?s)too many parts.*\n {20}\^{5}$"):
        build("y ~ d | x | z | w + k", df)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("(" + "+".join(f"x{j}" for j in range(40)) + ")^10", "too many terms"),
        ("*".join(f"x{j}" for j in range(40)), "at most 12|too many terms"),
        ("+".join(f"x{j}" for j in range(5001)), "too many terms"),
        ("poly(x, 1e9)", "up to 200"),
        ("bs(x, df=1e9)", "up to 200"),
        ("I(x %in% 1:1e12)", "at most 100,000"),
    ],
    ids=range(6),
)
def test_huge_expansions_are_refused(terms, words, df, covariates):
    with pytest.raises(mr.FormulaError, match=words):
        covariates(terms, df)


def test_a_million_levels_are_refused_before_any_matrix_is_made(build):
    ids = np.arange(1_000_000)
    data = pd.DataFrame({"y": ids % 7, "d": ids % 2, "z": ids % 3, "id": ids})
    with pytest.raises(mr.DataError, match=r"'factor\(id\)'.*999,999 columns"):
        build("y ~ d | factor(id) | z", data)


def test_the_size_limit_comes_before_the_allocation(make_frame, build, monkeypatch):
    data = make_frame(20_000).assign(id=np.arange(20_000) % 4000)
    monkeypatch.setattr(coding, "MAX_CELLS", 10**7)
    build("y ~ d | x | z", data[:100])  # imports are not the design's memory
    tracemalloc.start()
    with pytest.raises(mr.DataError, match="GB"):
        build("y ~ d | factor(id):x | z", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7


def test_codes_meet_the_limit_only_if_their_dummies_are_built(make_frame, build, monkeypatch):
    data = make_frame(2000).assign(id=np.arange(2000) % 100)
    for module in ("coding", "block"):
        monkeypatch.setattr(f"mtereg.design.{module}.MAX_CELLS", 10**5)
    block = build("y ~ d | factor(id) | z", data).covariates
    assert block.matrix.shape == (2000, 99)
    with pytest.raises(mr.DataError, match="built in full"):
        block.values  # noqa: B018


def test_a_tensor_product_is_counted_before_it_is_built(df, covariates, monkeypatch):
    monkeypatch.setattr(patsy, "te", None)
    with pytest.raises(mr.FormulaError, match="6,400 columns"):
        covariates("te(bs(x, df=80), bs(z, df=80))", df, engine="patsy")


def test_group_parts_are_numbered_and_checked_apart(df, build):
    layout = Layout("group_mte", "y ~ d | x | z1 | z2", max_parts=None)
    design = build("y ~ d | 1 | z + x | z + w", df, layout)
    assert design.block("instruments[2]").names == ("z", "w")
    assert design.block("instruments") is design.block("instruments[1]")
    assert dict(design.info.roles)["Instruments 2"] == "z + w"
    assert dict(design.info.roles)["Covariates"] == "none"
    with pytest.raises(mr.IdentificationError, match=r"instruments\[2\].*collinear"):
        build("y ~ d | x | z | I(2*x)", df, layout)


@pytest.mark.parametrize("kind", ["bool", "boolean", "object", "bool[pyarrow]"])
def test_a_boolean_without_its_margin_warns_that_r_differs(kind, df, build):
    df["b"] = (df.k > 2).astype(kind)
    design = build("y ~ d | b/x | z", df)
    np.testing.assert_array_equal(design.covariates.values.T, [df.k > 2, (df.k > 2) * df.x])
    assert "factor(b)" in str(*design.notes)
    assert "factor(k > 2)" in str(*build("y ~ d | x | z:I(k > 2)", df).notes)
    for terms in ("b*x", "x + b:x", "g/x + b:x", "g + g:b", "as.numeric(b)/x", "factor(b)/x"):
        assert not build(f"y ~ d | {terms} | z + z:b + x:w:b + x:w", df).notes
