"""Ways of sampling that the designs of several families share."""

import numpy as np
from scipy.special import expit, ndtri


def unequal_clusters(n, count, spread):
    """Codes for about n rows, in clusters whose sizes are lognormal quantiles and at least 2."""
    sizes = np.exp(spread * ndtri((np.arange(count) + 0.5) / count))
    return np.repeat(np.arange(count), np.maximum(np.round(n * sizes / sizes.sum()), 2).astype(int))


def shared_normal(rng, share, *ways):
    """Standard normal draws that owe this share of their variance to each way's clusters."""
    own = np.sqrt(1 - share * len(ways)) * rng.standard_normal(len(ways[0]))
    return own + np.sqrt(share) * sum(rng.standard_normal(way.max() + 1)[way] for way in ways)


def outcome_dependent(data, n, rng):
    """Up to n rows that hold high values of y more often, with their weights as `weight`."""
    chance = 0.25 + 0.75 * expit(data["y"] - data["y"].mean())
    return data.assign(weight=1 / chance)[rng.random(len(data)) < chance].head(n)
