"""Saved files: the same answers after loading, nothing about individuals, and clear errors."""

import json
import os
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mtereg as mr
from tests.contract.cases import CASES

FILES = Path(__file__).parents[1] / "reference" / "saved"
ESTIMATORS = ["mte", "mte_bounds", "group_mte", "group_late", "uqe", "lee_bounds", "dte"]
DATA = mr.simulate.roy(1500).data.assign(site=lambda t: t.index % 12, wave=lambda t: t.index // 300)
BOUNDED = "I(y > 1) ~ d | 1 | I(z > 0)"


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Saves a fit, and gives the file's text. Uniform bands take few draws, to save time."""
    monkeypatch.setattr("mtereg.inference.estimates._MULTIPLIER_DRAWS", 200)

    def run(fit, **options):
        fit.save(path := tmp_path / "fit.json", **options)
        return path.read_text(encoding="utf-8")

    return run


@pytest.fixture
def trip(tmp_path, written):
    """Saves a fit, and gives the loaded result and the file's text."""

    def run(fit, **options):
        text = written(fit, **options)
        return mr.load(tmp_path / "fit.json"), text

    yield run
    plt.close("all")


def same(left, right):
    pd.testing.assert_frame_equal(
        pd.DataFrame(left), pd.DataFrame(right), rtol=1e-6, check_index_type=False
    )


def series(axes):
    lines = [line for ax in np.ravel(axes) for line in ax.lines if line.get_gid()]
    return [(line.get_label(), line.get_xydata()) for line in lines]


@pytest.mark.parametrize("name", [*ESTIMATORS, "lee_bounds-compliers"])
def test_a_loaded_result_answers_as_the_fit_did(name, trip):
    case = next(case for case in CASES if case.name == name)
    fit = mr.mte_bounds(BOUNDED, DATA) if name == "mte_bounds" else case.shared()
    saved, _ = trip(fit)
    for method in ("effects", "tidy", "curve", "cov_params"):
        same(getattr(saved, method)(), getattr(fit, method)())
    same(saved.effects(level=0.9), fit.effects(level=0.9))
    same(saved.degrees_of_freedom, fit.degrees_of_freedom)
    tables = (mr.table(one, panels=["effects", "coefficients"]).to_frame() for one in (saved, fit))
    same(*tables)
    assert str(saved).split("-" * 80)[0] == str(fit).split("-" * 80)[0]
    drawn, original = series(saved.plot()), series(fit.plot())
    assert [label for label, _ in drawn] == [label for label, _ in original]
    if name != "mte_bounds":  # whose own figure also has points at the scores
        np.testing.assert_allclose(drawn[0][1], original[0][1])
        same(saved.curve(band="uniform"), fit.curve(band="uniform"))
        names = list(fit.tidy().index[-2:])
        assert saved.wald(names, 0.1).p_value == pytest.approx(fit.wald(names, 0.1).p_value)


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "site"},
        {"cluster": ["site", "wave"]},
        {"cluster": ["site", "wave"], "vcov": "analytic"},
        {"vcov": "bootstrap", "reps": 10, "absorb": "site"},
    ],
)
def test_every_kind_of_error_survives(options, trip):
    fit = mr.mte("y ~ d | x | z", DATA, **options)
    saved, _ = trip(fit)
    same(saved.effects(level=0.8), fit.effects(level=0.8))
    same(saved.curve([0.5, 0.2], level=0.99), fit.curve([0.5, 0.2], level=0.99))
    for restriction in ("ATE", ["ATT", "ATU"]):
        assert repr(saved.wald(restriction, 1)) == repr(fit.wald(restriction, 1))
    gaps = [{"ATT": 1, "ATE": -1}, {"ATU": -2, "LATE": 2}]
    for restriction in (gaps[0], gaps):
        assert saved.wald(restriction).p_value == pytest.approx(fit.wald(restriction).p_value)
    mix, approximate = {"ATT": 0.3, "ATU": 0.7}, options == {"cluster": "site"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, exact = saved.wald(mix, 1), fit.wald(mix, 1)
    assert [note.message.code for note in caught] == ["approximate-test"] * approximate
    assert found.statistic == pytest.approx(exact.statistic)
    assert approximate or found.p_value == pytest.approx(exact.p_value)


@pytest.mark.parametrize("name", ["mte", "group_mte", "uqe"])
def test_the_histograms_are_drawn(name):
    record = json.loads((path := FILES / "v1" / f"{name}.json").read_text(encoding="utf-8"))
    shares = np.array(record["results"][0]["figure"]["histograms"], float).reshape(-1, 50)
    ax = np.ravel(mr.load(path).plot("support"))[0]
    np.testing.assert_array_equal(ax.patches[0].get_data().values, shares[0])
    plt.close("all")


def test_several_outcomes_share_a_file(trip):
    fits = mr.mte("y + I(y > 1) ~ d | x | z", DATA, cluster="wave")
    saved, _ = trip(fits)
    gap = {("y", "ATT"): 1, ("I(y > 1)", "ATT"): -1}
    assert repr(saved.wald(gap, 1)) == repr(fits.wald(gap, 1))
    for request in (lambda: saved.ratio, lambda: saved.effects(adjust="stepdown")):
        with pytest.raises(mr.OptionError, match="needs the rows"):
            request()
    same(saved.effects(), fits.effects())
    assert str(mr.table(saved)) == str(mr.table(fits))
    assert str(saved).split("-" * 80)[0] == str(fits).split("-" * 80)[0]


def test_the_file_does_not_grow_with_the_rows_or_clusters(written):
    large = mr.simulate.roy(6000).data.assign(site=lambda t: t.index % 36)
    sizes = [len(written(mr.mte("y ~ d | x | z", t, cluster="site"))) for t in (DATA, large)]
    assert sizes[1] < 1.1 * sizes[0] < 70_000


@pytest.mark.parametrize(  # Aardvark is the base level
    ("estimator", "rare"), [(mr.mte, "zebra"), (mr.uqe, "Aardvark"), (mr.uqe, "zebra")]
)
def test_no_small_level_leaves(estimator, rare, trip, written):
    data = DATA.assign(g=np.where(DATA.index % 2, "many", "more"))
    data.loc[[*data.index[data.d == 1][:4], *data.index[data.d == 0][:4]], "g"] = rare
    data.loc[100:102, "x"] = np.nan
    fit = estimator("y ~ d | x + g | z", data, subset="wave < 7654321")
    saved, text = trip(fit)
    assert rare not in text and "7654321" not in text
    assert json.loads(text)["results"][0]["sample"]["rows_dropped"] is None
    first = fit.first_stage()["estimate"]
    hidden = first[first.index.str.contains(rare if rare == "zebra" else r"g\[|Intercept")]
    assert len(hidden) and not any(f"{abs(value):.12f}"[:-2] in text for value in hidden)
    assert any("coefficients" in line for line in saved.withheld)
    same(saved.effects(), fit.effects())
    assert estimator is mr.mte or "g[T.more]" in written(fit, min_count=3)


def test_a_dummy_for_each_cluster_leaves_no_identifier(written):
    data = DATA.assign(person=DATA.site.map("id{}".format))
    text = written(mr.mte("y ~ d | x | z", data, common="person", cluster="person"))
    assert "id1" not in text


def test_judges_are_not_named_unless_the_user_says_that_they_may_be(trip):
    rank = DATA.z.rank(pct=True)
    data = DATA.assign(judge=np.ceil(4 * rank).map("Smith{:.0f}".format), sex=DATA.site % 2 == 0)
    fit = mr.mte("y ~ d | x + sex | C(judge,Treatment('Smith2'))", data, vcov="none")
    saved, text = trip(fit)
    assert "Smith" not in text and "levels of judge" in " ".join(saved.withheld)
    same(saved.tidy(), fit.tidy())
    assert "withheld" in str(mr.table(saved, panels="first_stage"))
    assert "withheld" not in str(mr.table(saved, panels="coefficients"))
    saved, text = trip(fit, identifiers=["sex"])
    assert "Smith3" in text and not saved.tidy().index.str.contains("sex").any()
    assert "values of judge" in json.loads(text)["results"][0]["to_check"][0]
    with pytest.raises(mr.OptionError, match="Did you mean 'judge'"):
        trip(fit, identifiers="judg")


def test_the_formula_quotes_no_rare_value(written):
    data = DATA.assign(id=880000 + DATA.index, g=np.where(DATA.index < 6, "Rare", "usual"))
    formula = "y ~ d | I(x/1000) + I(g=='Rare') + I(id==880007) + I(id == 999999) | z"
    text = written(mr.mte(formula, data, vcov="none"))
    assert not any(word in text for word in ("'Rare'", " 880007", "=880007", " 999999)"))
    assert "1000" in json.loads(text)["results"][0]["sample"]["formula"]


def test_counts_beside_the_users_words_are_not_taken_for_names(trip):
    fit = mr.mte("y ~ d | x | z", DATA.assign(g=DATA.index % 120), absorb="g", vcov="none")
    assert "g (120)" in str(trip(fit)[0])
    counts = DATA.assign(y=DATA.y.where(DATA.index % 5 > 0), n=100)
    fit = mr.lee_bounds("y ~ d", counts, freq_weights="n", vcov="none")
    assert "(120,000 rows, 80.0%)" in str(trip(fit)[0])


def test_an_option_quotes_no_value(written):
    data = DATA.assign(g=np.where(DATA.x > 0, "Smith", "Jones"))
    fit = mr.uqe("y ~ d | x | z", data, shift_by="g == 'Smith'", vcov="none")
    assert "Smith" in str(fit) and "Smith" not in written(fit)


def test_a_small_cell_of_an_interaction_is_not_fitted_in_the_file(trip):
    a, b = DATA.index % 2, DATA.index % 4 // 2
    data = DATA.assign(a=a, b=np.where((a == 1) & (DATA.index > 24), 1, b))  # six have a but not b
    saved, _ = trip(fit := mr.mte("y ~ d | x | z", data, common="a * b", vcov="none"))
    assert len(fit.tidy()) and saved.tidy().empty


def test_no_small_bin_can_be_read_or_worked_out(written):
    fit = mr.mte("y ~ d | 1 | z", DATA.assign(w=1 + DATA.site), weights="w", vcov="none")
    for least in (2, 15):
        record = json.loads(written(fit, min_count=least))["results"][0]
        for arm, shares in zip((1, 0), record["figure"]["histograms"], strict=True):
            counts = np.histogram(fit.scores[DATA.d == arm], 50, (0, 1))[0]
            hidden = np.isnan(np.array(shares, float))
            assert counts[~hidden].min() >= least <= counts[hidden].sum()
            assert np.count_nonzero(counts[hidden] >= least) <= 1


def test_bounds_give_away_no_extreme_outcome(trip, written):
    model = mr.MTEBounds("y ~ d | 1 | I(z > 0)", DATA)
    with pytest.raises(mr.DataError, match=r"nothing was saved.*outcome_range=\(-\d+, \d+\)"):
        trip(model.fit(vcov="none"))
    assert "-20 to 20" in written(model.fit(outcome_range=(-20, 20), vcov="none"))
    text = written(fit := model.fit(shape="polynomial", vcov="none"))  # the range does not bind
    for value in (DATA.y.min(), DATA.y.max()):
        assert f"{value:.5g}" in str(fit) and f"{value:.5g}" not in text


def test_a_default_grid_gives_away_no_dose(trip):
    data = mr.simulate.selected_doses(1500, seed=1).data
    saved, text = trip(fit := mr.lee_bounds("y ~ d", data, grid=5))
    grid = fit.curve().index
    for dose in grid[[0, -1]]:
        assert dose in data.d.to_numpy() and f"{dose:.5g}" not in text and str(dose) not in text
    same(saved.curve(), fit.curve().set_axis(grid.round(2)))
    assert saved.effects().index[0] == f"{grid[0].round(2)} to {grid[-1].round(2)}"
    with pytest.raises(mr.OptionError, match="does not apply to lee_bounds"):
        trip(fit, identifiers="d")


def test_a_loaded_result_looks_no_healthier_than_the_fit(trip):
    data = DATA.assign(y=1.0 * (DATA.index % 300 == 0), z=1.0 * (DATA.z > 1))
    data["site"] = np.where(data.z == 1, 99, data.site)
    saved, text = trip(fit := mr.mte("y ~ d | x | z", data, cluster="site"))
    codes = [[warning.rpartition("[")[2] for warning in one.warnings] for one in (saved, fit)]
    assert codes[0] == codes[1] and "one-informative-cluster]" in codes[0]
    assert saved.effects()["std_error"].isna().all()
    labels = [[label for label, _ in one.summary().facts] for one in (saved, fit)]
    assert labels[0] == [*labels[1], "Saved"]
    saved, text = trip(mr.mte("y ~ d | x | z", data))
    assert "too short" in " ".join(saved.warnings) and "event(s)" not in text


def test_no_small_count_leaves(trip):
    data = DATA.assign(y=1.0 * (DATA.index % 300 == 0))
    trim = tuple(np.sort(mr.mte("y ~ d | x | z", data).scores)[[30, -31]])
    fit = mr.mte("y ~ d | x | z", data, trim=trim)
    saved, text = trip(fit, min_count=70)
    count = f"{fit.diagnostics['trimmed']:.0f} rows"
    assert count in str(fit) and count not in text
    shown = mr.table(saved, footer="all").to_frame()["(1)"]
    assert shown["Rows trimmed"] == "(withheld)" and "Outcome mean" not in shown


def test_a_fit_that_rests_on_a_few_people_is_refused(tmp_path):
    with pytest.raises(mr.DataError, match="arm of the treatment has fewer than min_count=900"):
        mr.mte("y ~ d | x | z", DATA).save(tmp_path / "fit.json", min_count=900)
    assert not list(tmp_path.iterdir())


def test_what_needs_the_rows_says_so():
    saved = mr.load(FILES / "v1" / "mte.json")
    for request in (
        lambda: saved.prte({"z": 1}),
        lambda: saved.scores,
        lambda: saved.effects(by="x > 0"),
        lambda: saved.first_stage(by="x > 0"),
        lambda: saved.policy(treat="x > 0"),
        lambda: saved.sensitivity("z"),
        lambda: saved.describe("x"),
        lambda: saved.effects(subgroup="x > 0"),
        lambda: saved.curve([0.123]),
        lambda: saved.curve(band="uniform", level=0.8),
        lambda: saved.plot("leniency"),
    ):
        with pytest.raises(mr.OptionError, match=r"needs? the rows"):
            request()


@pytest.mark.parametrize("path", sorted(FILES.glob("v*/*.json")), ids=lambda path: path.stem)
def test_files_of_every_version_open(path):
    """These files are never written again: users hold others like them."""
    records, loaded = json.loads(path.read_text(encoding="utf-8"))["results"], mr.load(path)
    for record in records:
        saved = loaded[record["name"]] if len(records) > 1 else loaded
        first = [row[1] for row in record["effects"]["rows"]]
        np.testing.assert_array_equal(saved.effects().iloc[:, 0], np.array(first, float))
        assert record["title"] in str(saved) and series(saved.plot())
        assert f"{first[0]:.3f}" in str(mr.table(saved, digits=3))
    plt.close("all")


def test_each_estimator_has_a_kept_file():
    assert {path.stem for path in FILES.glob("v1/*.json")} == {*ESTIMATORS, "outcomes"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:5000], "not whole JSON"),
        (lambda text: "[" * 100_000, "not whole JSON"),
        (lambda text: "{}", "not a file that"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "Upgrade"),
        (lambda text: text.replace('"curve"', '"c"'), "damaged: it lacks 'curve'"),
        (lambda text: text.replace('"reach"', '"r"'), "damaged: it lacks 'reach'"),
        (lambda text: text.replace('["ATE", ', '["ATE", 1, '), "damaged"),
        (lambda text: text.replace('"estimator": "mte"', '"estimator": "os"'), "damaged"),
        (lambda text: text.replace('"rows": 2000', '"rows": 2008'), "changed since it was saved"),
    ],
)
def test_a_bad_file_gets_a_clear_error(change, message, tmp_path):
    text = (FILES / "v1" / "mte.json").read_text(encoding="utf-8")
    (path := tmp_path / "fit.json").write_text(change(text), encoding="utf-8")
    with pytest.raises(mr.DataError, match=message):
        mr.load(path)


def test_an_oversized_file_is_refused(tmp_path):
    with (path := tmp_path / "fit.json").open("wb") as stream:
        stream.truncate(2**26 + 1)
    with pytest.raises(mr.DataError, match="over 64 MB"):
        mr.load(path)


def test_a_file_opens_after_an_editor_or_a_checker_has_had_it(tmp_path):
    document = json.loads((FILES / "v1" / "group_late.json").read_text(encoding="utf-8"))
    text = json.dumps(document, indent=1, sort_keys=True).replace(".0,", ",")
    (path := tmp_path / "fit.json").write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert mr.load(path).nobs == 4000
    del document["checksum"]
    document["results"][0]["sample"]["outcome"] = "redacted"
    path.write_text(json.dumps(document))
    assert mr.load(path).endog_names == "redacted"


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "fit.json").write_text("old")

    def fail(_):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        mr.mte("y ~ d | x | z", DATA).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
