# %% [markdown]
# # From data to a paper's tables: training in the Job Corps study
#
# The National Job Corps Study offered a place at random to disadvantaged young people (Schochet,
# Burghardt and Glazerman, 2001). The treatment here is any education or training in the first year,
# which many of those without an offer found elsewhere. The outcomes are weekly earnings in the next
# three years, and the percentage of weeks employed in the last.
#
# With a binary instrument, every effect but the LATE rests on a straight MTE curve.

# %%
from pathlib import Path

import mtereg as mr

output = Path("output")
output.mkdir(exist_ok=True)
labels = {
    "earny2": "Earnings, year 2",
    "earny3": "Earnings, year 3",
    "earny4": "Earnings, year 4",
    "pworky4": "Employed, year 4",
}


def publish(name, caption, table):
    """Print a table, and write it for the paper."""
    print(caption, table, sep="\n", end="\n\n")
    (output / f"job_corps_{name}.tex").write_text(table.to_latex(caption=caption))


youths = mr.datasets.load("job_corps_earnings")
fits = mr.mte(
    "earny2 + earny3 + earny4 + pworky4 ~ trainy1 | female + age + educ | assignment", youths
)
print(fits)
fit = fits["earny4"]

# %% [markdown]
# ## The sample and the first stage
#
# The offer raises training in every group, as monotonicity requires.

# %%
publish("sample", "The sample", mr.table(fit.describe("female + age + educ + mwearn"), digits=2))
publish("first_stage", "The offer and training", mr.table(fit.first_stage(by="age >= 20")))

# %% [markdown]
# ## Four outcomes
#
# The stars allow for testing four outcomes. The errors of a comparison between two years count that
# the same people earn both.

# %%
effects = fits.effects(adjust="stepdown")
publish("effects", "Effects", mr.table(effects, keep=["LATE", "ATE", "ATT"], labels=labels))
print(fits.wald({("earny4", "LATE"): 1, ("earny3", "LATE"): -1}))
lasting = fits.ratio("earny4", "earny3", effect="LATE")
publish("ratio", "How much of the gain in year 3 lasts", mr.table(lasting))

# %% [markdown]
# ## Men and women

# %%
by_sex = mr.table(
    fit.effects(by="female"), keep=["LATE", "ATE", "ATT"], titles=["Men", "Women", "Equal"]
)
publish("groups", "Effects on earnings in year 4, by sex", by_sex)
fit.plot(by="female").figure.savefig(output / "job_corps_curves.png", dpi=150)

# %% [markdown]
# ## Policies, and another population
#
# Suppose that training costs the equivalent of 20 dollars a week; the figure is only an example. An
# offer to everyone stays within what the experiment shows. Training only those under 22 does not:
# much of its weight lies where only the curve reaches.

# %%
policies = {
    "Offer to all": fit.policy({"assignment": 1}, cost=20),
    "Train those under 22": fit.policy(treat="age < 22", cost=20),
}
publish("policies", "The value of two policies, per person", mr.table(policies))

older = youths.assign(age=(youths["age"] + 2).clip(upper=24))
publish("older", "Applicants who are two years older", mr.table(fit.effects(population=older)))

# %% [markdown]
# ## Placements, without a straight curve
#
# A programme is often judged by its placements: trainees who are later employed. Nobody is placed
# without being trained, so the untreated outcome is known to be zero. That alone gives the ATT, and
# it bounds the share who would be placed if all were trained, whatever the shape of the curve.

# %%
youths["placed"] = youths["trainy1"] * (youths["pworky4"] > 0)
placements = {
    "No restriction": mr.mte_bounds("placed ~ trainy1 | 1 | assignment", youths),
    "Zero if untrained": mr.mte_bounds(
        "placed ~ trainy1 | 1 | assignment", youths, outcome_range={"Y0": (0, 0)}
    ),
}
publish("placements", "Effects of training on placement", mr.table(placements, footer=False))

# %% [markdown]
# ## If the offer matters apart from training
#
# Job Corps also gives housing and help in finding work, and its courses differ from those found
# elsewhere. So the offer may raise earnings directly. How much of that can the conclusions bear?

# %%
bounds = fit.sensitivity("assignment", between=(0, 10))
publish("sensitivity", "A direct effect of the offer", mr.table(bounds, keep=["LATE", "ATE"]))
bounds.plot("LATE").figure.savefig(output / "job_corps_sensitivity.png", dpi=150)
