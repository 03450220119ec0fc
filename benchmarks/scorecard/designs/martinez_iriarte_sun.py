"""Tables 1 to 3 of Martinez-Iriarte and Sun (2021), and the power of their test of no effect.

The power curves are also drawn, as uqe_power.png in the working directory.
"""

from functools import partial
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mtereg as mr

EFFECTS, ENDOGENEITIES = [-1, -0.5, -0.25, 0, 0.25, 0.5, 1], [0, 0.25, 0.5, 0.75, 0.9]
QUANTILES, NAMES = [0.1, 0.5, 0.9], ["q10", "q50", "q90"]
# The paper has a probit, a cubic in the score, and a normal kernel with Silverman's bandwidth.
SETTINGS = {"paper's settings": {"covariate_index": False}, "default": {}}

# Coverage of 95% intervals: a row for each effect, and a column for each endogeneity.
PAPER = {
    "q10": [
        [0.978, 0.982, 0.974, 0.973, 0.948],
        [0.955, 0.958, 0.969, 0.977, 0.947],
        [0.962, 0.961, 0.969, 0.957, 0.969],
        [0.952, 0.961, 0.958, 0.949, 0.964],
        [0.958, 0.962, 0.966, 0.965, 0.958],
        [0.967, 0.969, 0.972, 0.965, 0.963],
        [0.979, 0.974, 0.974, 0.979, 0.970],
    ],
    "q50": [
        [0.940, 0.911, 0.916, 0.910, 0.692],
        [0.939, 0.942, 0.944, 0.944, 0.921],
        [0.955, 0.941, 0.943, 0.946, 0.955],
        [0.941, 0.957, 0.959, 0.945, 0.953],
        [0.949, 0.942, 0.942, 0.967, 0.954],
        [0.946, 0.942, 0.941, 0.957, 0.951],
        [0.905, 0.934, 0.922, 0.921, 0.955],
    ],
    "q90": [
        [0.978, 0.979, 0.981, 0.973, 0.936],
        [0.971, 0.964, 0.960, 0.956, 0.961],
        [0.957, 0.964, 0.945, 0.962, 0.965],
        [0.966, 0.947, 0.954, 0.957, 0.950],
        [0.964, 0.955, 0.957, 0.957, 0.960],
        [0.958, 0.949, 0.947, 0.970, 0.970],
        [0.986, 0.980, 0.976, 0.980, 0.965],
    ],
}


def draw(effect, endogeneity, seed):
    """By setting and quantile: whether the interval covers, and whether the root-n test rejects."""
    cell = EFFECTS.index(effect) * len(ENDOGENEITIES) + ENDOGENEITIES.index(endogeneity)
    design = {"effect": effect, "endogeneity": endogeneity, "seed": 100 * seed + cell}
    data, truth = mr.simulate.policy_shift(**design)
    model, true = mr.UQE("y ~ d | 1 | z", data), np.array([truth[name] for name in NAMES])
    found = []
    for options in SETTINGS.values():
        fit = model.fit(quantiles=QUANTILES, **options)
        low, high = fit.effects()[["conf_low", "conf_high"]].to_numpy()[1:].T
        found.append([(low <= true) & (true <= high), fit.tests()["p_value"].iloc[1:4] < 0.05])
    return np.array(found)


def by_design(values):
    return pd.DataFrame(
        values, pd.Index(EFFECTS, name="effect"), pd.Index(ENDOGENEITIES, name="endogeneity")
    )


def plot_power(power):
    figure, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
    shades = plt.get_cmap("viridis")(np.linspace(0, 0.9, len(ENDOGENEITIES)))
    for ax, level, rates in zip(axes, QUANTILES, power, strict=True):
        for endogeneity, shade, curve in zip(ENDOGENEITIES, shades, rates.T, strict=True):
            ax.plot(EFFECTS, curve, marker=".", color=shade, label=f"{endogeneity:g}")
        ax.axhline(0.05, color="grey", linestyle=":")
        ax.set(title=f"Quantile {level}", xlabel=r"Effect $\beta$", ylim=(0, 1.02))
    axes[0].set_ylabel("Share of 5% tests that reject")
    figure.legend(*axes[0].get_legend_handles_labels(), title=r"$\rho$", loc="outside right center")
    figure.savefig("uqe_power.png", dpi=100)
    plt.close(figure)


def tables(runner, report):
    cells = product(EFFECTS, ENDOGENEITIES)
    rates = [np.mean(runner.replicate(partial(draw, *cell), 1000), axis=0) for cell in cells]
    # By measure, setting, quantile, effect and endogeneity.
    coverage, power = np.transpose(rates, (2, 1, 3, 0)).reshape(2, 2, 3, len(EFFECTS), -1)
    for j, name in enumerate(NAMES):
        parts = {"paper": PAPER[name]} | dict(zip(SETTINGS, coverage[:, j], strict=True))
        table = pd.concat({label: by_design(values) for label, values in parts.items()}, axis=1)
        report.show(f"Table {j + 1}: coverage for {name}", table)
        report.show(f"Power for {name}, with the paper's settings", by_design(power[0, j]))
    report.check("the default's coverage", coverage[1], 0.88, 0.995)
    report.check("size, over all endogeneities", power[:, :, EFFECTS.index(0)].mean(2), 0.03, 0.07)
    plot_power(power[0])


STUDIES = [tables]
