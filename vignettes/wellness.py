# %% [markdown]
# # Shin's application: does a wellness programme cut anyone's medical spending?
#
# The Illinois Workplace Wellness Study offered a programme at random to university employees, and
# found no effect on average medical spending (Jones, Molitor and Reif, 2019). Shin (2025)
# asks whether that average hides winners and losers. The latent type is underlying health. Spending
# in the year before the trial is one proxy of it, and spending after the first year is the other.
#
# ## The later proxy
#
# The public file has no column for the 18 months after the first year. Its 30-month mean contains
# the outcome, so it would share the outcome's errors, and the paper does not say how the first year
# was taken out. There are two ways. The shortcut supposes that everyone was insured throughout. The
# other way counts each person's insured months.

# %%
from pathlib import Path

import pandas as pd

import mtereg as mr

output = Path("output")
output.mkdir(exist_ok=True)

names = {"spend_0715_0716": "before", "spend_0816_0717": "spending", "spend_0816_0119": "overall"}
staff = mr.datasets.load("wellness").rename(columns=names).dropna(subset=list(names.values()))
all_months, first_months = 30 * staff["covg_0816_0119"], 12 * staff["covg_0816_0717"]
later_months = (all_months - first_months).round()
later_total = all_months * staff["overall"] - first_months * staff["spending"]
staff["shortcut"] = (30 * staff["overall"] - 12 * staff["spending"]) / 18
staff["later"] = (later_total / later_months.where(later_months > 0)).round(2)
print(f"{len(staff):,} people, of whom {staff['later'].isna().sum()} have no later insured month")

# %% [markdown]
# The paper's quintiles of spending are those of all 3,165 people, so we start from the shortcut,
# which keeps them.

# %%
model = mr.DTE("spending ~ treat | before | shortcut", staff)
print(model.choose_types().round(3).to_string())
fit = model.fit()
print(fit)

# %% [markdown]
# All three rules choose four types. The first warning says that four do not exhaust the differences
# in health, which we return to below. The second is about the variance, which we do not use.
#
# ## Figure 1: the distribution of the effect

# %%
effects = range(-1000, 1001, 20)
ax = fit.plot(points=effects, label="Four types")
increasing = fit.bounds(effects, assume="increasing")
ax.plot(increasing["lower"], color="black", lw=1, ls=":", label="With Frandsen-Lefgren bounds")
ax.plot(increasing["upper"], color="black", lw=1, ls=":")
ax.errorbar(0, 0.540, 0.315 / 2, fmt="o", color="tab:red", ms=4, lw=1, label="Shin, five types")
legend = dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
ax.legend(legend.values(), legend, fontsize="small", frameon=False, loc="lower right")
ax.set_xlabel("Individual effect on monthly medical spending, in dollars")
ax.figure.savefig(output / "wellness_figure_1.png", dpi=150)
print(fit.curve([0]).round(3))
print(fit.bounds([0]).round(3))

# %% [markdown]
# About half of the staff spend no more with the programme than without it: 0.515, against the
# paper's 0.540. Neither is distinguishable from a half. Randomisation alone leaves a range of 0.887
# at zero, against the paper's 0.899. Frandsen and Lefgren's assumption narrows it for savings only.
#
# ## Table 4, and why five types give something else
#
# The paper fits five types, with 4 bins of the outcome and 6 of the earlier proxy.

# %%

paper_bins = {"y": 4, "x": 6}
insured = mr.DTE("spending ~ treat | before | later", staff)
fits = {
    "Default": fit,
    "Continuous": model.fit(types="continuous"),
    "Five types": model.fit(types=5, bins=paper_bins),
    "Five, insured months": insured.fit(types=5, bins=paper_bins),
}


def column(fit):
    """F(0), the width of its interval, and the effect in each fifth of untreated spending."""
    zero, fifths = fit.curve([0]).iloc[0], fit.effects_by_baseline(5)
    cells = (f"{row.estimate:.0f} ({row.std_error:.0f})" for row in fifths.itertuples())
    return [f"{zero['estimate']:.3f}", f"{zero['conf_high'] - zero['conf_low']:.3f}", *cells]


printed = ["0.540", "0.315", "-20 (166)", "164 (389)", "297 (350)", "-157 (516)", "-733 (443)"]
rows = ["F(0)", "Interval's width", *(f"Fifth {k}" for k in range(1, 6))]
table = pd.DataFrame({"Paper": printed} | {name: column(f) for name, f in fits.items()}, rows)
print(table.to_string())
table.to_csv(output / "wellness_table_4.csv")

# %% [markdown]
# Every column has the paper's pattern at the top: those who would spend most save several hundred
# dollars a month. Read that with care. The model gives each person fresh luck under the programme,
# so those with bad luck without it appear to gain even if the programme does nothing.
#
# Our five types on the shortcut are far from the paper's, and the fit warns that they are weakly
# identified. The rank test above finds four types in the proxies (p = 0.45), so the fifth is fitted
# to noise, and every estimate inverts a matrix that is all but singular. Leaving out one person in
# a hundred shows what that does.

# %%
for types in (4, 5):
    subsets = (staff.sample(frac=0.99, random_state=seed) for seed in range(3))
    models = (mr.DTE("spending ~ treat | before | shortcut", rows) for rows in subsets)
    refits = (m.fit(types=types, bins=paper_bins, starts=3, vcov="none") for m in models)
    print(types, "types:", [round(1 - float(f.params["share_winners"]), 3) for f in refits])

# %% [markdown]
# Four types hardly move, and five can even leave 0 to 1. No five-type figure from this proxy can be
# reproduced without the very same rows, bins and moment conditions.
#
# The shortcut also has a flaw. For the 215 people with no later insured month it equals the outcome
# itself, which the model forbids. Counting insured months leaves them out, and five types then
# give much the same F(0) as four, though they still warn. So does the continuous type, which needs
# no choice of their number.
