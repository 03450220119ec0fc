"""The functions `group_mte` and `group_late`."""

from collections.abc import Sequence
from typing import Any, Unpack

from mtereg.groups.late_model import GroupLATE
from mtereg.groups.late_result import GroupLATEResult
from mtereg.groups.model import GroupMTE
from mtereg.groups.result import GroupMTEResult
from mtereg.groups.settings import Basis, Knots, LinkName
from mtereg.keywords import Options, fit_model, with_shared_options


@with_shared_options
def group_mte(
    formula: str,
    data: Any,
    *,
    link: LinkName | Sequence[LinkName] | None = None,
    knots: Knots = 1,
    ridge: float | None = None,
    basis: Basis = "anchored",
    starts: int | None = None,
    first_stage: Sequence[str | None] | None = None,
    membership: str | None = None,
    endogenous_membership: bool = False,
    scores: Any = None,
    shares: Any = None,
    **shared: Unpack[Options],
) -> GroupMTEResult:
    """Estimate a marginal treatment effect curve for each of several unobserved groups.

    A share pi_j of people is in group j, where D = 1 if P_j = F_j(Z_j'gamma_j) exceeds the
    resistance u. A mixture of binary choice models estimates pi_j and P_j, and series
    regressions of D Y and (1 - D) Y then give MTE_j(x, u) = E[Y(1) - Y(0) | x, group j, u]
    (Hoshino and Yanagi 2022). Each group needs a continuous instrument that the others lack,
    and membership must be unrelated to the resistance unless `endogenous_membership` is set.

    Args:
        formula: `y ~ d | x | z1 | z2`, with one instrument part for each group. The parts
            number the groups from 1. An instrument may stand in several parts.
        data: A data frame, an Arrow table, a dict of arrays or a lazy table.
        link: "probit" (the default) or "logit", or a list with one for each group.
        knots: The number of the quadratic spline's inner knots, placed at quantiles of each
            group's score, or a list of their positions. The MTE is linear between knots.
        ridge: The penalty on the spline coefficients, against the sum of squares. It steadies
            the estimates but flattens the curves. By default there is none, or the paper's 10
            with `basis="paper"` or where the regressions are singular without it.
        basis: "anchored" imposes the model's end conditions and centres the outcome. "paper"
            does neither; it is for replication, and its results depend on the origin of y.
        starts: The number of starting points for the mixture; by default 9.
        first_stage: The full right-hand side of each group's choice equation. An entry of None
            keeps the default: the covariates and the group's instruments.
        membership: Covariates of the shares, which then follow a multinomial logit. One that
            is not among the formula's covariates needs the unobserved causes of membership to be
            unrelated to the outcomes.
        endogenous_membership: Let the same unobservables drive group, treatment and outcome.
            It needs two groups, and in `membership` a continuous variable that enters no other
            equation. Membership and choices are then probits with jointly normal errors, in
            which the outcomes are linear. The paper identifies this model; the estimator is ours.
        scores: Known scores, a column name or an array for each group. They replace the first
            stage and are taken to have no error.
        shares: The known shares that go with `scores`: numbers, or columns.

    Returns:
        A result with `effects`, `curve`, `responses`, `surface`, `cate`, `predict`, `prte`,
        `tests`, `shares`, `first_stage`, `posterior`, `compare` and `plot`.

    Raises:
        IdentificationError: If a group has no continuous instrument of its own. `group_late`
            handles binary instruments.

    Example:
        >>> import mtereg as mr
        >>> data = mr.simulate.latent_groups().data
        >>> fit = mr.group_mte("y ~ d | x | z1 | z2", data)
        >>> fit.curve([0.25, 0.75], at={"x": 0.5}).index.tolist()
        [(1, 0.25), (1, 0.75), (2, 0.25), (2, 0.75)]
    """
    return fit_model(GroupMTE, **locals())


@with_shared_options
def group_late(
    formula: str,
    data: Any,
    *,
    absorb: Any = None,
    **shared: Unpack[Options],
) -> GroupLATEResult:
    """Estimate local average effects for unobserved groups that each have a binary instrument.

    Group j's LATE is (E[Y | e_j] - E[Y | 0]) / (E[D | e_j] - E[D | 0]), where e_j marks rows
    with instrument j alone on and 0 those with none on. With all on in place of e_j, the ratio
    is the groups' LATEs averaged over all compliers (Hoshino and Yanagi 2022, Theorem 4.3).
    With covariates, each cell's means are adjusted to the whole sample's by a doubly robust
    estimator, so the instruments need be as good as random only given the covariates.

    Args:
        formula: `y ~ d | x | z1 | z2`, with one binary instrument for each group, and 1 for x if
            there are no covariates. The larger of an instrument's two values counts as on.
        data: A data frame, an Arrow table, a dict of arrays or a lazy table.
        absorb: The sites within which the instruments were randomised, such as "school" or
            "school:cohort". The cells are compared within each site, however small, and the sites
            count by their sizes. Further factors, as in "school + month", enter additively.

    Returns:
        A result with `effects`, `first_stage`, `tests` and `plot`.

    Example:
        >>> import mtereg as mr
        >>> data = mr.simulate.latent_groups(binary=True).data
        >>> mr.group_late("y ~ d | 1 | z1 | z2", data).effects().index.tolist()
        ['LATE', 'LATE (group 1)', 'LATE (group 2)']
    """
    return fit_model(GroupLATE, **locals())
