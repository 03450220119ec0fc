"""A fit on cells is the fit on the rows."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mtereg as mr
from mtereg.design import cells
from mtereg.marginal.cell_results import _ON_CELLS
from mtereg.numerics.stand_ins import stand_ins
from tests.cells.samples import (
    FORMULA,
    assert_close,
    assert_same_fit,
    has_cells,
    on_rows,
    register,
    with_warnings,
)

DOSES = "y ~ d | age + sex | I(z + dose)"


def with_gaps(data):
    rows = np.arange(len(data))
    return data.assign(
        y=data["y"].mask(rows % 17 == 0),
        age=data["age"].mask(rows % 13 == 0),
        region=data["region"].mask(rows % 29 == 0),
        w=data["w"].mask(rows % 31 == 0, 0),
    )


def with_rare_level(count, treated=None):
    def change(data):
        rare = np.arange(len(data)) < count
        d = data["d"] if treated is None else data["d"].mask(rare, treated)
        return data.assign(region=data["region"].mask(rare, "island"), d=d)

    return change


def with_outcome(values):
    return lambda data: data.assign(y=values(data))


def with_crossovers(data):
    return data.assign(d=data["taken"].mask(data.index < 20, 1), y=data["y_taken"])


def with_steep_take_up(data):
    return data.assign(d=data["age"] + 10 * data["z"] + 3 * np.log(data["income"]) > 48)


def with_strays(data):
    return data.assign(z=data["z"].mask(data.index < 60, 0.5 + data["dose"] / 10))


# The formula, a change to the data, the options, and any warning that the design must draw.
DESIGNS = {
    "default": (FORMULA, None, {}, None),
    "efficient by default": (DOSES, None, {}, None),
    "local IV": (DOSES, None, {"method": "liv", "shape": "spline", "knots": 1}, None),
    "separate": (FORMULA, None, {"method": "separate", "shape": "normal"}, None),
    "contrast": (DOSES, None, {"method": "contrast", "degree": 2, "interact": True}, None),
    "linear": ("y ~ d | age | z", with_steep_take_up, {"propensity": "linear"}, "clipped-scores"),
    "trimmed": (DOSES, None, {"trim": 0.25, "propensity": "logit", "common": "region"}, None),
    "weights": (FORMULA, None, {"weights": "w"}, None),
    "jackknife": (FORMULA, None, {"cluster": "school"}, None),
    "two ways": (
        "y ~ d | sex | dose",
        None,
        {"cluster": "school + w", "vcov": "analytic"},
        "few-clusters",
    ),
    "survey": (
        "y ~ d | sex | z",
        None,
        {"cluster": "school", "strata": "region", "weights": "w", "vcov": "bootstrap", "reps": 5},
        "few-clusters",
    ),
    "missing": (FORMULA, with_gaps, {"weights": "w", "subset": "income > 0.3"}, None),
    "one-sided": ("y_taken ~ taken | age + sex + region | z", None, {}, None),
    "crossovers": (FORMULA, with_crossovers, {}, "few-crossovers"),
    "large mean": (FORMULA, with_outcome(lambda data: data["y"] + 1e6), {}, None),
    "binary": (DOSES, with_outcome(lambda data: data["y"] > 1), {}, None),
    "censored": (DOSES, with_outcome(lambda data: data["y"].clip(1)), {"method": "contrast"}, None),
    "skewed": ("exp(2 * y) ~ d | age + sex | z", None, {}, None),
    "rare events": (
        FORMULA,
        with_outcome(lambda data: (data["y"] - 3.9).clip(0)),
        {},
        "few-events",
    ),
    "bent": (
        DOSES,
        with_outcome(lambda data: data["y"] + (data["age"] - 35) ** 2 / 50),
        {"method": "liv"},
        "outcome-form",
    ),
    "rare level": (FORMULA, with_rare_level(14), {}, None),
    "one arm": (FORMULA, with_rare_level(60, treated=1), {}, "one-arm-covariates"),
    "stray values": (FORMULA, with_strays, {}, None),
    "UJIVE": ("y ~ d | age + sex | factor(dose)", None, {}, None),
    "transforms": ("scale(y) ~ d | poly(age, 2) + I(dose > mean(dose)) | z", None, {}, None),
    "hand-built": ("y ~ d | age | z + zx", lambda data: data.eval("zx = z * age"), {}, None),
    "weak": ("y ~ d | age + sex | I(school > 2)", None, {}, "weak-instruments"),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_cells_give_the_numbers_summary_and_warnings_of_the_rows(name, people):
    formula, change, options, code = DESIGNS[name]
    data = change(people) if change else people
    (found, shown), (expected, wanted) = (
        with_warnings(fit, formula, data, **options) for fit in (mr.mte, on_rows)
    )
    assert has_cells(found)
    assert not has_cells(expected)
    # Contrasts' numerical derivatives lose digits to a large mean, on the rows too.
    assert_same_fit(found, expected, 1e-4 if name == "large mean" else 1e-6)
    assert sorted(shown) == sorted(wanted)
    assert code is None or any(f"[{code}]" in text for text in shown)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"method": "mle"}),
        (FORMULA, {"vcov": "bootstrap", "reps": 4}),
        (FORMULA, {"strata": "school"}),
        (FORMULA, {"propensity": "series", "weights": "w"}),
        ("y ~ d | sex | factor(dose)", {"cluster": "school", "vcov": "analytic"}),
        ("y ~ d | sex | factor(dose)", {"leave_out": True, "subset": "age > 20"}),
        ("y ~ d | income | z", {}),
        ("y ~ d | f(age) | z", {"context": {"f": lambda age: age.cumsum() % 3}}),
    ],
)
def test_what_cells_cannot_do_is_done_on_the_rows(formula, options, people):
    (found, shown), (expected, wanted) = (
        with_warnings(fit, formula, people, **options) for fit in (mr.mte, on_rows)
    )
    assert not has_cells(found)
    assert_same_fit(found, expected, 1e-10)
    assert shown == wanted


@pytest.mark.parametrize("formula", ["y ~ d | log(age - 20) | z", "y ~ z | age | I(z + 0 * dose)"])
def test_errors_count_rows_and_not_cells(formula, people):
    data = people.assign(copy=people["z"])
    formula, messages = formula.replace("~ z", "~ copy"), []
    for fit in (mr.mte, on_rows):
        with pytest.raises(mr.MteregError) as error:
            fit(formula, data)
        messages.append(str(error.value))
    assert messages[0] == messages[1]


@pytest.fixture(scope="module")
def pairs(people):
    """Fits on cells and on rows, with labels in disorder, dropped rows and weights."""
    data = with_gaps(people).set_axis(people.index[::-1] + 5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cells, "FEWEST_ROWS", 1000)
        return data, *(fit(FORMULA, data, weights="w") for fit in (mr.mte, on_rows))


def lines(ax):
    found = np.concatenate([line.get_xydata().ravel() for line in ax.lines])
    plt.close("all")
    return found


FROM_CELLS = {
    "effects": lambda fit, data: fit.effects(by="sex + (age > median(age))"),
    "curve": lambda fit, data: pd.concat([fit.curve(at={"age": 30}), fit.curve(by="sex")]),
    "responses": lambda fit, data: fit.responses(band="uniform"),
    "predict": lambda fit, data: pd.concat([fit.predict(effect="ATT"), fit.predict(data[:9])]),
    "plot": lambda fit, data: lines(fit.plot(subgroup="region == 'east'")),
    "tests": lambda fit, data: fit.tests(),
    "first_stage": lambda fit, data: pd.concat([fit.first_stage(), fit.first_stage(by="region")]),
    "confidence_sets": lambda fit, data: fit.confidence_sets(),
    "late": lambda fit, data: pd.concat([fit.late(), fit.late({"z": 0}, {"z": 1}), fit.late(0, 1)]),
    "compliers": lambda fit, data: fit.compliers(covariates=["age", "region"]),
    "prte": lambda fit, data: pd.concat([fit.prte({"z": 1}), fit.prte(lambda p: p + 0.05)]),
    "policy": lambda fit, data: fit.policy(treat="age < 35", cost=0.5),
    "mprte": lambda fit, data: fit.mprte(lambda p: 1 - p, subgroup="sex"),
    "weighted_effect": lambda fit, data: fit.weighted_effect(lambda u: u),
    "target_weights": lambda fit, data: fit.target_weights(policy={"z": 0}),
    "population": lambda fit, data: fit.effects(population=data[:500]),
    "table": lambda fit, data: mr.table(fit, panels="first_stage_effects").to_frame(),
    **{
        name: lambda fit, data, name=name: getattr(fit, name)
        for name in ("scores", "support", "extrapolation", "beyond_instrument", "diagnostics")
    },
}
FROM_ROWS = {
    "validity": lambda fit, data: fit.validity(),
    "describe": lambda fit, data: fit.describe("y + income + region"),
    "balance": lambda fit, data: fit.balance("income"),
    "sensitivity": lambda fit, data: fit.sensitivity("z", between=(0, 0.1)),
    "other column": lambda fit, data: fit.effects(by="income > 1"),
    "given rows": lambda fit, data: fit.effects(subgroup=(data["income"] > 1).to_numpy()),
    "given column": lambda fit, data: fit.compliers(covariates=data[["income"]].sort_index()),
    "the outcome": lambda fit, data: fit.compliers(covariates="y > 1"),
    "whole column": lambda fit, data: fit.prte({"z": lambda z: z * 0 + (z.mean() > 0.2)}),
    "densities": lambda fit, data: lines(fit.plot("compliers")),
}


def test_every_method_that_works_on_cells_is_compared():
    assert FROM_CELLS.keys() >= _ON_CELLS


@pytest.mark.parametrize("name", FROM_CELLS | FROM_ROWS)
def test_methods_answer_as_on_the_rows(name, pairs, monkeypatch):
    (data, fit, plain), ask = pairs, (FROM_CELLS | FROM_ROWS)[name]
    if name in FROM_CELLS:
        monkeypatch.setattr(fit._rows, "_refit", None)
    (found, shown), (expected, wanted) = (with_warnings(ask, one, data) for one in (fit, plain))
    assert_close(found, expected)
    assert shown == wanted


def test_a_saved_file_is_that_of_the_rows(pairs, tmp_path):
    for name, fit in zip("ab", pairs[1:], strict=True):
        fit.save(tmp_path / name)
    assert str(mr.load(tmp_path / "a")) == str(mr.load(tmp_path / "b"))


def test_the_rows_outlive_pickling_and_edits_of_the_data(people):
    data = people.copy()
    fit, expected = mr.mte(FORMULA, data), on_rows(FORMULA, people).describe("y + age")
    copy = pickle.loads(pickle.dumps(fit))
    data.loc[:, ["y", "age", "d"]] = 0
    for one in (fit, copy):
        assert isinstance(one, mr.MTEResult)
        assert_close(one.describe("y + age"), expected)


def test_the_rows_keep_the_method_that_the_cells_chose(people):
    data = people.assign(y=people["y"] + (people["age"] - 35) ** 2 / 50)
    fit = mr.mte(DOSES, data)
    assert "not linear in the covariates" in str(fit)
    assert_close(fit.effects(subgroup=np.ones(len(data))), fit.effects(subgroup="age > 0"))


def test_one_model_serves_fits_on_cells_and_on_rows(people):
    model, shown = with_warnings(mr.MTE, "y ~ d | age + I(2 * age) | z", people)
    assert len(shown) == 1
    for method in ("separate", "mle", "contrast"):
        fit, shown = with_warnings(model.fit, method=method)
        assert has_cells(fit) == (method != "mle")
        assert not any("dropped-columns" in text for text in shown)


@pytest.mark.parametrize("options", [{}, {"cluster": "school", "vcov": "analytic"}])
@pytest.mark.parametrize("gaps", [False, True])
def test_several_outcomes(gaps, options, people):
    data = people.assign(y2=(people["y"] + people["income"]).mask(gaps & (people.index % 9 == 0)))
    data["y"] = data["y"].mask(gaps & (people.index % 7 == 0))
    found, expected = (fit("y + y2 ~ d | sex | z", data, **options) for fit in (mr.mte, on_rows))
    assert has_cells(found["y2"]) != (gaps and bool(options))
    assert str(found) == str(expected)
    assert_close(*(fits.ratio("y", "y2", effect="ATT") for fits in (found, expected)))
    assert_close(*(fits.effects(adjust="stepdown") for fits in (found, expected)))


def test_rows_that_do_not_repeat_are_seen_on_a_few(monkeypatch):
    """A mass at zero makes many rows alike, and still leaves too many cells."""
    data, sizes, codes = register(40_000), [], cells.cell_codes
    monkeypatch.setattr(cells, "cell_codes", lambda keys: sizes.append(len(keys[0])) or codes(keys))
    mr.MTE("y ~ d | pmax(income, 1) | z", data.assign(income=data["income"].clip(1)))
    assert sizes == [2000]


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([1e-9, 0.01, 0.3, 0.5, 0.97, 1 - 1e-9]), min_size=1, max_size=12))
def test_stand_ins_keep_the_moments_and_stay_within_the_limits(values):
    values = np.array(values)
    moments = np.array([[values.mean()], [values.var() * len(values)]])
    _, found, counts = stand_ins(np.array([len(values)]), *moments, 0.0, 1.0)
    copies = np.repeat(found, counts)
    assert len(copies) == len(values)
    assert 0 < copies.min() <= copies.max() < 1
    assert_allclose([copies.mean(), copies.var()], [values.mean(), values.var()], atol=1e-14)


def test_cell_codes_keep_long_identifiers_and_missing_values_apart():
    keys = [np.array([2**60, 2**60 + 1, 2**60, 2**60]), np.array([0.5, 0.5, np.nan, 0.5])]
    wide = [np.arange(4) % 3 * 2**20 + 0.5] * 45
    assert cells.cell_codes(keys).tolist() == [1, 2, 0, 1]
    assert cells.cell_codes(wide).tolist() == [0, 1, 2, 0]
