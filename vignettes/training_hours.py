# %% [markdown]
# # Do more hours of training raise earnings? Lee and Liu's Job Corps application
#
# Earnings are seen only for those who work, and more training may put more people into work. Lee
# and Liu (2025) bound the earnings, at each number of hours, of the always observed: the people who
# would work with any amount of training from one week to fifteen months. This tutorial redraws
# their Figure 5. [The tutorial on Lee bounds](lee_bounds.py) starts from two arms.
#
# We assume that
#
# 1. hours are as good as random given 49 baseline covariates;
# 2. there is a sufficient dose: whoever works with that many hours would work with any other.
#
# The public files give earnings for 3,250 people, where the paper has 4,024, and their hours differ
# from the paper's. So its digits cannot be matched.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtereg as mr

output = Path("output")
output.mkdir(exist_ok=True)

youths = mr.datasets.load("job_corps_hours_earnings")
grid = np.linspace(40, 2400, 100)
week, months = grid[0], grid[35]  # one week and five and a half months, which the paper compares

plain = mr.lee_bounds("earny4 ~ hours", youths, selected="earny4 > 0", grid=grid)
print(plain)

# %% [markdown]
# Employment is lowest with one week of training, so that is the sufficient dose and the bounds meet
# there. The paper finds the same, with 77% always employed against our 79%.
#
# ## How much rests on one sufficient dose?
#
# A sufficient set asks only that whoever works at all of its doses would work at any. These are the
# sets of the paper's Figure 2, for which it reports shares of 0.77, 0.635 and 0.486.

# %%
sets = [week, [week, grid[-1]], [week, grid[49], grid[-1]]]
print(plain.sensitivity(sets, d0=week, d1=months).round(3).to_string())
plain.plot("sensitivity", sets=sets).figure.savefig(output / "hours_sets.png")

# %% [markdown]
# ## Covariates
#
# With covariates, each person may have a sufficient dose of their own. We fit the default models,
# and then the paper's: a lasso at each dose, and for each person the dose at which that lasso
# predicts the least employment.

# %%
covariates = youths.columns.drop(["earny4", "hours", "weeks_employed_pct"])
model = mr.LeeBounds("earny4 ~ hours | " + " + ".join(covariates), youths, selected="earny4 > 0")
adjusted = model.fit(grid=grid)
lasso = model.fit(grid=grid, nuisance="lasso", sufficient="individual")

for name, fit in {"No covariates": plain, "Default": adjusted, "The paper's models": lasso}.items():
    effect = fit.effect(week, months, interval="set")
    print(
        f"{name:20} share {fit.always_observed_share:.3f}, "
        f"effect [{effect['lower']:.0f}, {effect['upper']:.0f}], "
        f"95% interval [{effect['conf_low']:.0f}, {effect['conf_high']:.0f}]"
    )

# %% [markdown]
# The paper bounds this effect between 28 and 100 dollars a week, with an interval from -1 to 131.
# None of our fits shows a gain.
#
# The lasso's bounds are the narrowest, but they warn that they cross. Employment hardly depends on
# hours, so the personal doses are mostly noise, and every wrong one overstates the share who always
# work. That share comes out above the employment rate after one week, which cannot be. The default
# guards against this, at the price of wider bounds.
#
# ## Figure 5
#
# The first three panels show what the paper's do. Its fourth shows two estimators that it finds
# biased; ours shows the bounds from its lasso.

# %%
figure, panels = plt.subplots(2, 2, figsize=(12, 9), sharex=True, layout="constrained")
selection, comparison, intervals, papers = panels.flat
plain.plot("selection", ax=selection, band="none", label="No covariates")
adjusted.plot("selection", ax=selection, label="Covariates")
plain.plot(ax=comparison, band="none", label="No covariates")
adjusted.plot(ax=comparison, band="none", naive=True, label="Covariates")
adjusted.plot(ax=intervals)
lasso.plot(ax=papers)
titles = ["Employment", "Bounds and naive curves", "Bounds with covariates", "The paper's models"]
for panel, title in zip(panels.flat, titles, strict=True):
    panel.set_title(title)
figure.savefig(output / "hours_figure_5.png")

# %% [markdown]
# The bounds surround the mean earnings of the employed, as in the paper, and a flat line fits
# between them. These data do not show that longer training raises the earnings of those who would
# work anyway.
#
# ## Bandwidths
#
# The paper chooses a bandwidth for each dose. `bandwidth="lee-liu"` is its rule, and a list or a
# Series sets them by hand. The paper prints a range of 73 to 120 hours, apparently for a kernel
# with unit variance. Our bandwidths are half-widths, which are the root of five times as large.

# %%
for bandwidth in ("lee-liu", np.sqrt(5) * np.linspace(73.4, 119.7, len(grid))):
    fit = mr.lee_bounds(
        "earny4 ~ hours", youths, selected="earny4 > 0", grid=grid, bandwidth=bandwidth
    )
    print(
        fit.bandwidth.agg(["min", "max"]).round().to_dict(),
        fit.effect(week, months).round().to_dict(),
    )

# %% [markdown]
# Wider windows smooth away some of the dip in employment at one week, so less is trimmed and the
# bounds narrow. The conclusion stays. [The manual](../docs/replications.md) sets all of the paper's
# figures beside ours.
