"""`freq_weights=` is repeating the rows. The contract checks that for every estimator."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mtereg as mr
from tests.cells.samples import FORMULA, assert_close, assert_same_fit, has_cells, on_rows


def repeated(data):
    return data.loc[data.index.repeat(data["n"].fillna(0))]


@pytest.fixture(scope="module")
def counted(people):
    """Rows that count up to 11 times or not at all, with labels in disorder and some gaps."""
    data = people[:1500].set_axis(np.arange(1500)[::-1] + 7)
    counts = np.random.default_rng(0).integers(12, size=1500)
    return data.assign(n=counts, age=data["age"].mask(data.index % 19 == 0))


@pytest.fixture(scope="module")
def tabulated(people):
    """A table of counts, as an agency publishes it."""
    data = people.assign(y=people["y"] > 1)
    return data.value_counts(["y", "d", "age", "sex", "region", "z"]).reset_index(name="n")


@pytest.mark.parametrize(
    ("formula", "options", "in_cells"),
    [
        (FORMULA, {"weights": "w - (school == 0) * w", "subset": "income > median(income)"}, True),
        ("y ~ d | center(age) | z", {"cluster": "school", "strata": "sex"}, True),
        (FORMULA, {"strata": "school", "subset": "dose > 0"}, False),
        (FORMULA, {"vcov": "bootstrap", "reps": 3}, False),
        (FORMULA, {"method": "mle"}, False),
        ("y ~ d | sex | z", {"absorb": "school"}, False),
    ],
)
def test_counts_are_repeated_rows(formula, options, in_cells, counted):
    fit = mr.mte(formula, counted, freq_weights="n", **options)
    assert has_cells(fit) == in_cells
    assert_same_fit(fit, on_rows(formula, repeated(counted), **options), words="; counted by n")


@pytest.mark.parametrize("method", ["contrast", "mle"])
def test_values_for_each_row_follow_the_rows_as_given(method, counted):
    fit = mr.mte(FORMULA, counted, freq_weights="n", method=method)
    plain = on_rows(FORMULA, repeated(counted), method=method)
    used = counted.index[(counted["n"] > 0) & counted["age"].notna()]
    assert fit.scores.index.equals(used)
    assert_close(fit.predict(), plain.predict().groupby(level=0).first().loc[used])
    rich, expected = counted["income"] > 1, plain.effects(subgroup="income > 1")
    for subgroup in (rich.to_numpy(), rich.sort_index(), rich[used], rich[used].to_numpy()):
        assert_close(fit.effects(subgroup=subgroup), expected)
    assert_close(*(one.describe("y + (income > median(income))") for one in (fit, plain)))
    assert_close(*(one.prte(one.scores.to_numpy() * 0.9) for one in (fit, plain)))
    population = fit.effects(population=counted.dropna())
    assert_close(population.loc[["ATE"], "estimate"], fit.effects().loc[["ATE"], "estimate"])


def test_groups_are_right_when_the_counts_add_up_to_the_number_of_rows(people):
    data = people[:600].sort_values("sex").assign(n=np.repeat([0, 1, 0, 2], [100, 200, 100, 200]))
    fit, plain = mr.mte(FORMULA, data, freq_weights="n"), mr.mte(FORMULA, repeated(data))
    assert fit.nobs == len(data)
    assert_close(fit.effects(by="sex"), plain.effects(by="sex"))
    assert_close(fit.effects(subgroup=data["sex"].to_numpy()), plain.effects(subgroup="sex"))
    assert_close(*(one.compliers(covariates="age") for one in (fit, plain)))


def test_the_first_stage_is_that_of_statsmodels_with_counts(tabulated):
    fit = mr.mte("y ~ d | age | z", tabulated, freq_weights=tabulated["n"].sort_values())
    family = sm.families.Binomial(sm.families.links.Probit())
    terms = sm.add_constant(tabulated[["age", "z"]])
    peer = sm.GLM(tabulated["d"], terms, family, freq_weights=tabulated["n"]).fit(tol=1e-12)
    assert_allclose(fit.first_stage()["estimate"], peer.params, rtol=1e-7)
    assert_allclose(fit.first_stage()["std_error"], peer.bse, rtol=0.02)  # ours are robust


def test_counts_beyond_any_memory_are_carried_or_refused(tabulated):
    small, large = (
        mr.mte(FORMULA, tabulated, freq_weights=f"{times} * n") for times in (100, 100_000_000)
    )
    assert large.nobs == 800_000_000_000
    assert_allclose(large.effects()["estimate"], small.effects()["estimate"], rtol=1e-6)
    assert_allclose(1000 * large.effects()["std_error"], small.effects()["std_error"], rtol=1e-4)
    assert large.scores.index.equals(tabulated.index)
    size = r"800,000,000,000 rows of \d columns would take about [\d,.]+ GB.* weights="
    with pytest.raises(mr.DataError, match=rf"validity\(\) needs every row.*{size}"):
        large.validity()
    with pytest.raises(mr.DataError, match=f'method="mle".*{size}'):
        mr.mte(FORMULA, tabulated, freq_weights="1e8 * n", method="mle")
    with pytest.raises(mr.DataError, match=size):
        mr.group_late("y ~ d | 1 | z | sex", tabulated, freq_weights="1e8 * n")


def test_a_rare_level_that_separates_is_found_among_millions(tabulated):
    island = tabulated[tabulated["d"] == 1][:20].assign(region="island", n=2)
    data = pd.concat([tabulated.assign(n=tabulated["n"] * 25_000), island], ignore_index=True)
    fit = mr.mte(FORMULA, data, freq_weights="n")
    assert "Everybody is treated where region is island (40 rows)" in " ".join(str(fit).split())


def test_a_missing_count_drops_its_row(counted, tmp_path):
    data = counted.dropna().assign(n=lambda data: data["n"].mask(data.index % 50 == 0))
    fit = mr.mte(FORMULA, pl.from_pandas(data), freq_weights="n")
    assert_close(fit.effects(), on_rows(FORMULA, repeated(data)).effects())
    assert f"dropped (n: {data['n'].isna().sum()}); counted by n" in str(fit)
    fit.save(tmp_path / "fit.json")
    assert "counted by n" in str(mr.load(tmp_path / "fit.json"))
    with pytest.raises(mr.DataError, match="missing for 'n'"):
        mr.mte(FORMULA, data, freq_weights="n", missing="raise")


def test_several_outcomes_with_their_own_rows(counted):
    data = counted.assign(y2=(counted["y"] + counted["income"]).mask(counted.index % 5 == 0))
    data["y"] = data["y"].mask(data.index % 7 == 0)
    for options in ({}, {"cluster": "school", "vcov": "analytic"}):
        fits = mr.mte("y + y2 ~ d | sex | z", data, freq_weights="n", **options)
        plain = on_rows("y + y2 ~ d | sex | z", repeated(data), **options)
        assert_close(*(one.ratio("y", "y2", effect="ATE") for one in (fits, plain)))


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ("n / 2", r"whole numbers, and are not in \d+ rows \(such as \d\.5\).* go in weights="),
        ("n - 1", r"negative in \d+ rows \(down to -1\)"),
        ("0 * n", "all zero"),
        ("1e17 * n", "no number of rows"),
        ("region", "holds text"),
        ("count", "freq_weights=: There is no column 'count'"),
        ([1, 2, 3], "has 3 values, but the data have 1,500 rows"),
    ],
)
def test_bad_counts(counts, message, counted):
    with pytest.raises(mr.DataError, match=message):
        mr.mte(FORMULA, counted, freq_weights=counts)


def test_statas_name_leads_to_ours(counted):
    with pytest.raises(TypeError, match="See freq_weights="):
        mr.mte(FORMULA, counted, fweight="n")
