"""Each warning fires on the fault that it names, and the tests respect the sampling design."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtereg as mr
from benchmarks.scorecard.designs import dte_populations as populations

F = "y ~ d | x | z"


def drawn(population, n=2000, seed=0):
    return population(n, np.random.default_rng(seed))


@pytest.mark.parametrize(
    ("population", "message"),
    [
        (populations.normal, 'looks continuous.*types="continuous"'),
        (populations.blurred, "2 types look too few: 3 fit better.*Try types=3"),
        (populations.heavy, "heavy tails"),
    ],
)
def test_each_fault_gets_its_own_warning(population, message):
    with pytest.warns(mr.MteregWarning, match=message):
        fit = mr.dte(F, drawn(population))
    assert sum(" look" in text or "heavy" in text for text in fit.warnings) == 1


def test_the_outcome_reveals_a_type_that_binary_proxies_cannot():
    data = drawn(populations.blurred, 6000)
    with pytest.warns(mr.IdentificationWarning, match="varies with the proxies in more ways"):
        mr.dte("y ~ d | I(x > 1) | I((z > 0.5) + (z > 1.5))", data, types=2)


def test_copies_of_rows_in_clusters_raise_no_alarm(data):
    copies = pd.concat([data.head(700)] * 10).reset_index(names="person")
    fit = mr.dte(F, copies, types=3, cluster="person")
    assert not any("overstated" in text for text in fit.warnings)
    assert any("overstated" in text for text in mr.dte(F, copies, types=3).warnings)


def test_tests_count_the_second_way_of_clustering(data):
    copies = pd.concat([data] * 4).reset_index(names="person")
    copies["wave"] = np.random.default_rng(0).integers(100, size=len(copies))
    plain, by_wave, both = (
        mr.DTE(F, rows, cluster=way).choose_types(bins=4)["statistic"][:3]
        for rows, way in ((data, None), (copies, "wave"), (copies, ["wave", "person"]))
    )
    assert by_wave[3] > 3 * plain[3]
    assert_allclose(both[3], plain[3], rtol=0.3)


def test_tests_count_the_strata(data):
    """Pairs of clusters that are copies of each other leave no variance within a stratum."""
    twins = pd.concat([data.assign(twin=k, pair=data.index % 40) for k in (0, 1)])
    loose, tight = (
        mr.dte(F, twins, types=3, cluster="pair:twin", strata=strata, vcov="none").tests()
        for strata in (None, "pair")
    )
    assert (tight["statistic"] > 5 * loose["statistic"]).all()


def test_a_test_with_few_clusters_in_an_arm_is_missing_with_its_reason(data):
    site = np.where(data["d"], data.index % 2, 2 + data.index % 60)
    fit = mr.dte(F, data, types=3, cluster=site, vcov="none")
    with pytest.warns(mr.InferenceWarning, match="needs 5 clusters in each arm"):
        assert fit.tests()["p_value"].isna().all()


def test_a_discrete_type_is_flagged_under_the_sieve():
    data = mr.simulate.latent_types(4000, proxies="continuous", design="weak").data
    with pytest.warns(mr.IdentificationWarning, match="looks discrete"):
        mr.dte(F, data, types="continuous")


def test_many_small_cells_are_flagged():
    data = mr.simulate.latent_types(6000).data.assign(g=np.arange(6000) % 40)
    with pytest.warns(mr.InferenceWarning, match="40 covariate cells of about 150 rows"):
        mr.dte(F, data, covariates="factor(g)", types=2, starts=1, vcov="none")


def test_a_discrete_type_is_flagged_behind_a_covariate_that_blurs_it():
    data = mr.simulate.latent_types(4000, proxies="continuous", design="weak").data
    age = np.random.default_rng(0).normal(size=4000)
    blurred = data.assign(age=age, **{name: data[name] + age for name in "yxz"})
    with pytest.warns(mr.IdentificationWarning, match="looks discrete.*one slope for both arms"):
        mr.dte(F, blurred, types="continuous", covariates="age", vcov="none")


def test_outcomes_with_little_noise_are_not_shrunk_apart_but_flagged():
    data = populations.precise(4000, np.random.default_rng(0), noise=0.15)
    with pytest.warns(mr.InferenceWarning, match="move almost as one"):
        fit = mr.dte(F, data, types="continuous")
    assert fit.params["variance"] == pytest.approx(2 * 0.15**2, abs=0.015)


def test_too_few_types_are_said_once(data):
    fit = mr.dte(F, data, types=2, starts=2)
    assert sum("overstated" in text for text in fit.warnings) == 1


@pytest.mark.parametrize(("events", "expected"), [(4, 1), (60, 0)])
def test_the_events_of_a_rare_outcome_are_counted_in_each_arm(data, events, expected):
    place = data.groupby("d")["y"].rank(ascending=False)
    rare = data.assign(y=1 * (place <= np.where(data["d"], events, 60)))
    fit = mr.dte(F, rare, types=2, starts=1)
    assert sum("the treated hold 4 event(s)" in text for text in fit.warnings) == expected
    assert not any("heavy tails" in text for text in fit.warnings)


def test_no_share_leaves_zero_to_one_quietly():
    fit = mr.dte(F, drawn(populations.blurred, 600), types=3, starts=1, vcov="none")
    grid = np.linspace(-8, 8, 81)
    with pytest.warns(mr.IdentificationWarning, match="outside 0 to 1, by.*rearranged=True"):
        raw = fit.curve(grid)["estimate"]
    with pytest.warns(mr.IdentificationWarning, match="outside 0 to 1, by"):
        assert not fit.winners((raw - 0.5).abs().idxmax())["estimate"].between(0, 1).all()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit.curve(grid, rearranged=True)["estimate"].between(0, 1).all()
        fit.curve(raw.index[raw.between(0, 1)])
