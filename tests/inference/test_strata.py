"""A subpopulation keeps its survey's design."""

import numpy as np
import pandas as pd
import pytest

import mtereg as mr
from mtereg.inference import pooling
from mtereg.inference.jackknife import Jackknife
from mtereg.inference.pooling import PooledStrata
from mtereg.inference.resampling import replicate
from mtereg.inference.sampling import Sampling
from mtereg.inference.strata import Strata


def survey(n_clusters, per_stratum, clustered=True):
    """A design, the rows of a domain that lacks some clusters, and values with strata's means."""
    rng, cluster = np.random.default_rng(0), np.arange(4 * n_clusters) // 4
    stratum = cluster // per_stratum
    inside = ((rng.random(n_clusters) < 0.6) | (np.arange(n_clusters) % per_stratum == 0))[cluster]
    values = 3 * rng.normal(size=stratum.max() + 1)[stratum] + rng.normal(size=len(cluster))
    values = (values - values[inside].mean()) * inside
    whole = Sampling(len(cluster), None, cluster if clustered else None, None, stratum)
    return whole, np.flatnonzero(inside), values


def textbook(whole, values, count):
    """Cochran's variance of a domain's mean, over every unit that the survey drew."""
    units = np.arange(whole.nobs) if whole.clusters is None else whole.clusters
    found = 0
    for stratum in np.unique(whole.strata):
        rows = whole.strata == stratum
        totals = np.bincount(units[rows] - units[rows].min(), values[rows])
        found += len(totals) * totals.var(ddof=1)
    return found / count**2


@pytest.mark.parametrize("clustered", [True, False])
def test_a_domains_variance_is_the_textbooks(clustered):
    whole, rows, values = survey(60, 5, clustered)
    found = whole.among(rows).covariance(values[rows]).item()
    assert found == pytest.approx(textbook(whole, values, len(rows)))


@pytest.mark.parametrize(("clusters", "per_stratum", "noise"), [(100, 5, 0.05), (600, 60, 0.2)])
def test_resamples_of_a_domain_agree_with_the_textbook(clusters, per_stratum, noise):
    """With 600 clusters the jackknife pools them, which adds noise."""
    whole, rows, values = survey(clusters, per_stratum)
    part, expected = whole.among(rows), textbook(whole, values, len(rows))
    scheme, rng = Jackknife(part), np.random.default_rng(1)
    moves = replicate(lambda s: np.array([s.mean(values[rows])]), scheme)
    assert scheme.covariance(moves, np.zeros(1)).matrix.item() == pytest.approx(expected, rel=noise)
    draws = [part.drawn(rng).mean(values[rows]) for _ in range(2000)]
    assert np.var(draws) == pytest.approx(expected, rel=0.12)


SURVEYS = {
    "pairs": ([2] * 201, ()),
    "triples": ([3] * 40, ()),
    "mixed": ([2] * 71 + [3] * 30 + [7] * 9 + [133], ()),
    "few and large": ([301, 150], ()),
    "lone units": ([1] * 170 + [2] * 40, ()),
    "domain": ([1] * 90 + [2] * 70 + [3] * 41, (3,) * 201),
}


@pytest.mark.parametrize("name", SURVEYS)
def test_pooled_strata_are_few_and_keep_the_variances_mean(name):
    """A quadratic form's mean is its value at the means, plus its trace with the variances."""
    present, surveyed = SURVEYS[name]
    strata = Strata(np.repeat(np.arange(len(present)), present), surveyed)
    pooled = PooledStrata.of(strata, np.random.default_rng(0).uniform(1, 3, len(strata.codes)))
    members = 1.0 * (np.arange(pooled.groups.max() + 1)[:, None] == pooled.groups)
    assert members.any(axis=1).all()
    assert 80 <= len(members) <= 100
    ours, exact = pooled.deviations(members), strata.deviations(np.eye(len(strata.codes)))
    # Noise, a mean for each stratum, and one for each size of stratum.
    for shocks in (np.arange(len(strata.codes)), strata.codes, strata.present[strata.codes]):
        loadings = 1.0 * (shocks[:, None] == np.unique(shocks))
        assert ((ours @ loadings) ** 2).sum() == pytest.approx(((exact @ loadings) ** 2).sum())


def test_a_pooled_jackknife_of_many_strata_agrees_with_the_whole_and_the_sandwich(monkeypatch):
    """Each sample's error is noisy, so these are the mean variances of a weighted mean."""
    rng, cluster, found = np.random.default_rng(0), np.arange(800) // 2, []
    for _ in range(12):
        values = 5 * rng.normal(size=200)[cluster // 2] + rng.normal(size=800)
        weights = rng.uniform(0.9, 1.1, 800)
        design = Sampling(800, weights / weights.mean(), cluster, None, cluster // 2)
        mean, row = design.mean(values), []
        for most in (100, 400):
            monkeypatch.setattr(pooling, "MAX_GROUPS", most)
            scheme = Jackknife(design)
            moves = replicate(lambda s, v=values: np.array([s.mean(v)]), scheme)
            variance = scheme.covariance(moves, np.array([mean]))
            assert (scheme.count, variance.clustering.max_df) == (most, most // 2)
            row.append(variance.matrix.item())
        found.append([*row, design.covariance(values - mean).item()])
    pooled, whole, sandwich = np.mean(found, axis=0)
    assert whole == pytest.approx(sandwich, rel=0.01)
    assert pooled == pytest.approx(whole, rel=0.12)


@pytest.mark.parametrize("way", ["subset", "weights", "missing"])
def test_every_way_of_leaving_rows_out_keeps_the_design(way):
    data = mr.simulate.roy(3000, shape="linear").data
    data["psu"], data["stratum"] = np.arange(3000) // 25, np.arange(3000) // 150
    data["y"] += 2 * data.d * np.random.default_rng(0).normal(size=20)[data.stratum]
    data["rural"] = data.psu % 6 < 1 + data.stratum % 4

    def error(frame, **options):
        design = {"cluster": "psu", "strata": "stratum", "vcov": "analytic", "method": "separate"}
        return mr.mte("y ~ d | x | z", frame, **design, **options).effects().std_error["ATE"]

    options = {"subset": {"subset": "rural"}, "weights": {"weights": 1.0 * data.rural}}.get(way, {})
    frame = data.assign(x=data.x.where(data.rural)) if way == "missing" else data
    expected = error(data, weights=np.where(data.rural, 1, 1e-9))
    assert error(frame, **options) == pytest.approx(expected, rel=1e-4)


@pytest.mark.filterwarnings("ignore::mtereg.MteregWarning")
@pytest.mark.parametrize("family", ["mte_bounds", "dte"])
def test_a_subpopulation_with_one_cluster_in_each_stratum_keeps_its_tests(family):
    """Beside an empty cluster, each total is compared with zero, much as without strata."""
    formula, options = "y ~ d | x | z", {"types": 3}
    data = mr.simulate.latent_types(1500, proxies="continuous", seed=3).data
    if family == "mte_bounds":
        data, options = mr.simulate.roy(1500).data, {"shape": "polynomial"}
    data = data.assign(stratum=np.arange(1500) % 100, psu=0)
    survey = pd.concat([data, data[:100].assign(psu=1)], ignore_index=True)
    design = {"cluster": "psu", "strata": "stratum", "subset": "psu == 0"}
    part, plain = (
        getattr(mr, family)(formula, table, vcov="analytic", **options, **more)
        for table, more in ((survey, design), (data, {"cluster": "stratum"}))
    )
    assert part.effects().conf_low.to_numpy() == pytest.approx(plain.effects().conf_low, abs=0.02)
    assert part.tests().p_value.to_numpy() == pytest.approx(plain.tests().p_value, abs=0.1)


@pytest.mark.filterwarnings("ignore::mtereg.ExtrapolationWarning")
def test_strata_that_exist_in_the_subset_alone_give_its_own_design():
    data, strata = mr.simulate.roy(1000).data, "cut(x, c(-1, 0, 9))"
    with pytest.warns(mr.InferenceWarning, match="cannot be computed for the rows that are left"):
        part = mr.mte("y ~ d | x | z", data, strata=strata, subset="x > -1")
    whole = mr.mte("y ~ d | x | z", data[data.x > -1], strata=strata)
    pd.testing.assert_frame_equal(part.effects(), whole.effects())
