"""Lazy tables in the real engines give the numbers of the same rows in memory."""

import pickle

import dask
import dask.dataframe as dd
import distributed
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import mtereg as mr
from mtereg.frames import memory
from tests.cells.samples import (
    FORMULA,
    assert_close,
    assert_same_fit,
    has_cells,
    on_rows,
    with_warnings,
)
from tests.contract.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore:Dask support is moving:FutureWarning")

ENGINES = {
    "polars": lambda path: pl.scan_parquet(path / "*.parquet"),
    "duckdb": lambda path: duckdb.connect().read_parquet(str(path / "*.parquet")),
    "dask": lambda path: dd.read_parquet(path),
}


@pytest.fixture(autouse=True)
def _dask_in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def stored(people, tmp_path_factory):
    """A register with gaps, and the folder that holds it as two files."""
    rows, path = people.index, tmp_path_factory.mktemp("register")
    data = people.assign(
        gaps=people["y"].clip(0, 3).mask(rows % 17 == 0).mask(rows % 13 == 0, -9),
        age_gaps=people["age"].mask(rows % 13 == 0),
        place=people["region"].mask(rows % 29 == 0).mask(rows % 31 == 0, " "),
        large=people["y"] + 1e6,
        answer=np.where(people["y"] > 1, "yes", "no"),
        rate=(people["school"] / 10).astype("float32"),
        assets=people["income"].mask(rows % 11 == 0).mask(rows % 23 == 0, 0),
        children=people["school"].astype("Int64").mask(rows % 7 == 0),
        n=rows % 3,
    )
    for number, part in enumerate((data[:3000], data[3000:])):
        part.to_parquet(path / f"{number}.parquet", index=False)
    return data, path


CALLS = {
    "default": (FORMULA, {}),
    "survey": (
        "y ~ d | sex | z",
        {"weights": "w", "cluster": "school", "strata": "n", "subset": "w > 1", "vcov": "analytic"},
    ),
    "missing": ("gaps ~ d | age_gaps + place | z", {}),
    "limits of dropped rows": ("gaps ~ d | sex | z", {"weights": "1 - is.na(age_gaps)"}),
    "one-sided": ("y_taken ~ taken | age + sex | z", {"freq_weights": "n"}),
    "large mean": ("large ~ d | poly(age, 2) | dose", {"method": "liv"}),
    "expression": ("log(assets / w) ~ d | age | z", {"subset": "assets > 0 & region != 'east'"}),
    "indicator": ("I(gaps - y_taken > children / 5) ~ d | age | z", {"common": "region"}),
    "text outcome": ("answer ~ d | age | z", {"subset": "age > median(age)"}),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_engine_groups_and_the_rows_stay_there(name, stored, monkeypatch):
    (formula, options), (data, path) = CALLS[name], stored
    expected, wanted = with_warnings(on_rows, formula, data, **options)
    monkeypatch.setattr(memory, "total_memory", lambda: 1000)
    for scan in ENGINES.values():
        found, shown = with_warnings(mr.mte, formula, scan(path), **options)
        assert_same_fit(found, expected)
        assert sorted(shown) == sorted(wanted)


@pytest.mark.parametrize(
    "subset",
    [
        "!(assets > 1 | children %in% c(0, 2)) & -income / 2 < -0.1",
        "(is.na(assets) | 2 * assets + w <= limit) & rate != 0.1",
        "!(sex & assets != 0)",
    ],
)
def test_the_engine_chooses_the_rows_that_we_would(subset, stored, monkeypatch):
    (data, path), options = stored, {"subset": subset, "context": {"limit": 4}, "vcov": "none"}
    monkeypatch.setattr(memory, "total_memory", lambda: 1000)
    expected = mr.mte("y ~ d | 1 | z", data, **options)
    for scan in ENGINES.values():
        assert_same_fit(mr.mte("y ~ d | 1 | z", scan(path), **options), expected)


def test_nan_is_missing_in_the_engines_that_tell_it_from_null(stored):
    data, options = stored[0], {"subset": "assets > 1"}
    frame = pl.from_pandas(data[["gaps", "d", "age_gaps", "z", "assets"]], nan_to_null=False)
    expected = on_rows("gaps ~ d | age_gaps | z", data, **options)
    for lazy in (frame.lazy(), duckdb.connect().from_arrow(frame.to_arrow())):
        assert_same_fit(mr.mte("gaps ~ d | age_gaps | z", lazy, **options), expected)


def test_levels_keep_their_order(people):
    levels = ["west", "north", "east"]
    people = people.assign(region=people["region"].mask(people.index % 29 == 0))
    data = people.assign(region=pd.Categorical(people["region"], levels))
    frame = pl.from_pandas(people).with_columns(pl.col("region").cast(pl.Enum(levels)))
    for lazy in (frame.lazy(), duckdb.connect().from_df(data), dd.from_pandas(data, npartitions=2)):
        assert_same_fit(mr.mte(FORMULA, lazy), on_rows(FORMULA, data))


def test_a_cluster_of_two_processes(stored, cluster_client):
    data, path = stored
    with (
        dask.config.set(scheduler=cluster_client),
        distributed.get_task_stream(cluster_client) as log,
    ):
        fit = mr.mte(FORMULA, dd.read_parquet(path), subset="income > 0.5")
    assert_same_fit(fit, on_rows(FORMULA, data, subset="income > 0.5"))
    assert len({task["worker"] for task in log.data}) == 2


def test_a_method_that_needs_the_rows_says_so(stored, tmp_path):
    data, path = stored
    fit = pickle.loads(pickle.dumps(mr.mte(FORMULA, ENGINES["duckdb"](path))))
    plain = on_rows(FORMULA, data)
    assert_close(fit.effects(by="sex"), plain.effects(by="sex"))
    assert_close(fit.predict(data[:5]), plain.predict(data[:5]))
    requests = {
        r"validity\(\) needs": fit.validity,
        r"predict\(\), with a value for each row, needs": fit.predict,
        r"effects\(\), with a column that is not among": lambda: fit.effects(by="school"),
        "scores": lambda: fit.scores,
    }
    for words, request in requests.items():
        with pytest.raises(mr.DataError, match=f"{words}.* 8,000 rows .* stayed in the lazy table"):
            request()
    fits = mr.mte("y + large ~ d | sex | z", ENGINES["polars"](path))
    assert_close(fits.effects(), on_rows("y + large ~ d | sex | z", data).effects(), 1e-4)
    with pytest.raises(mr.DataError, match="covariance between outcomes needs the rows"):
        fits.ratio("y", "large", effect="ATE")


@pytest.mark.parametrize(
    ("engine", "formula", "options", "words"),
    [
        ("duckdb", "y ~ d | age + income | z", {}, "'income' has the most values"),
        ("dask", FORMULA, {"method": "mle"}, 'method="mle"'),
        ("polars", FORMULA, {"absorb": "school"}, "absorb="),
    ],
)
def test_other_models_collect_or_refuse(formula, options, words, engine, stored, monkeypatch):
    data, path = stored
    fit = mr.mte(formula, ENGINES[engine](path), **options)
    assert not has_cells(fit)
    assert_same_fit(fit, on_rows(formula, data, **options))
    assert fit.scores.index.equals(data.index)
    monkeypatch.setattr(memory, "total_memory", lambda: 1e5)
    with pytest.raises(mr.DataError, match=f"{words}.* 8,000 rows of .* GB.* Filter or sample"):
        mr.mte(formula, ENGINES[engine](path), **options)


@pytest.mark.parametrize(
    "case", [c for c in CASES if c.name in mr.api.MODELS], ids=lambda c: c.name
)
def test_every_estimator_reads_only_the_columns_that_it_names(case):
    frame = pl.from_pandas(case.data).lazy()
    unreadable = frame.with_columns(other=pl.col("site").cast(pl.String).str.to_date("%Y-%m-%d"))
    fit = case.fit(unreadable, weights="count")
    assert_close(fit.effects(), case.shared(weights="count").effects(), 1e-10)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ d | agee | z", {}, "no column 'agee'.*Did you mean 'age'"),
        (FORMULA, {"subset": "incom > 1"}, "no column 'incom'.*Did you mean 'income'"),
        (FORMULA, {"subset": "income < 0"}, "true in no row"),
        ("log(assets) ~ d | age | z", {}, r"'log\(assets\)' is infinite in 348 rows"),
        ("gaps ~ d | age | z", {"missing": "raise"}, "Of 8,000 rows.*'gaps' in 434"),
    ],
)
def test_mistakes_get_the_errors_of_a_frame(formula, options, message, stored):
    with pytest.raises(mr.DataError, match=f"(?s){message}"):
        mr.mte(formula, ENGINES["duckdb"](stored[1]), **options)


def test_a_column_that_was_not_collected_is_named(stored):
    fit = mr.mte("y ~ d | income | z", ENGINES["polars"](stored[1]))
    with pytest.raises(mr.DataError, match="did not name 'age', so it was not read"):
        fit.describe("age")
    assert fit.describe("age", data=stored[0]).loc["age", "rows"] == 8000
    with pytest.raises(mr.DataError, match=r"Call \.collect\(\)"):
        fit.predict(ENGINES["polars"](stored[1]))
