# %% [markdown]
# # Who gains from training, when people enrol for different reasons?
#
# Some workers enrol in a course when its subsidy is high. Others ignore the subsidy and enrol
# when the course is near. We do not see who is of which kind. Does the course pay off equally
# for both, and should the next budget go to subsidies or to new sites?
#
# We assume that
#
# 1. subsidy and distance are as good as random, and affect earnings only through training;
# 2. each moves one kind of worker only;
# 3. a worker's kind is unrelated to their unobserved reluctance to train;
# 4. each kind enrols by a probit, and earnings are linear in skill plus a smooth function of
#    that reluctance.
#
# The data are simulated after Hoshino and Yanagi (2022), with stronger instruments, so we can
# check the answers against the truth. All variables are in standard units.

# %%
from pathlib import Path

import numpy as np

import mtereg as mr

output = Path("output")
output.mkdir(exist_ok=True)

NAMES = {"y": "earnings", "d": "trained", "x": "skill", "z1": "subsidy", "z2": "distance"}
simulated, truth = mr.simulate.latent_groups(20_000, strength=2)
workers = simulated[list(NAMES)].rename(columns=NAMES)

# %% [markdown]
# ## A curve for each group
#
# Each instrument part defines a group: group 1 responds to the subsidy and group 2 to distance.

# %%
fit = mr.group_mte("earnings ~ trained | skill | subsidy | distance", workers)
print(fit)

# %% [markdown]
# About 60% of workers are in group 1. Training raises their earnings by about 1.7 on average,
# against 0.8 in group 2, and equal curves are rejected. The first stage shows what a single
# probit hides: skill lowers enrolment in one group and raises it in the other, and the two
# nearly cancel in the last column.
#
# ## Are two groups needed?

# %%
logit = mr.group_mte("earnings ~ trained | skill | subsidy | distance", workers, link="logit")
print(fit.compare({"Two logits": logit}).round(1))

# %% [markdown]
# Both criteria reject one group by a wide margin. They hardly separate probits from logits, so
# it matters that the effects do not depend on that choice. They do not, and both sets are
# close to the truth.

# %%
effects = fit.effects()[["estimate", "std_error"]]
effects["two logits"] = logit.effects()["estimate"]
effects["truth"] = [truth[name] for name in effects.index]
print(effects.round(2))

# %% [markdown]
# In group 1 the treated gain more than the untreated would, and in group 2 less. That comes
# from skill: training helps the less skilled most in both groups, but only in group 1 are they
# the ones who enrol. At given skill a flat curve is not rejected. The true curves, dotted
# below, bend only slightly.

# %%
panels = fit.plot(at={"skill": 0}, band="uniform")
resistance = np.linspace(0, 1, 101)
for group, panel in enumerate(panels, 1):
    panel.plot(resistance, truth["mte"](group, resistance), ":", color="black")
panels[0].figure.savefig(output / "latent_groups.png", dpi=150)

# %% [markdown]
# ## Subsidies or sites?
#
# Each policy moves one instrument by half a standard deviation, and so reaches one group.

# %%
policies = {
    "A higher subsidy": {"subsidy": lambda subsidy: subsidy + 0.5},
    "Nearer sites": {"distance": lambda distance: distance - 0.5},
}
for name, policy in policies.items():
    print(f"\n{name}\n{fit.prte(policy).iloc[:3, :2].round(3)}")

# %% [markdown]
# The subsidy draws in more workers (the take-up change), and each of them gains about twice as
# much as a worker drawn in by a nearer site (the PRTE). Whether it is the better buy still
# depends on the two costs.

# %%
mr.table({"Probits": fit, "Logits": logit}).to_latex(output / "latent_groups.tex")
