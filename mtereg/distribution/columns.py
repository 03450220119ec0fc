"""From the formula and the data to rows in order of covariate cell, arm and outcome."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray, IntArray
from mtereg.design import Design, build_design
from mtereg.design.block import Block
from mtereg.design.info import SampleInfo
from mtereg.design.variants import without_rows
from mtereg.diagnostics.thresholds import MANY_LEFT_OUT
from mtereg.distribution.settings import ARMS, Variable
from mtereg.distribution.solvers.binning import Ecdf
from mtereg.distribution.solvers.cells import Experiment
from mtereg.distribution.solvers.strata import balancing_factors
from mtereg.distribution.solvers.ties import without_rounding_error
from mtereg.errors import (
    DataError,
    DataWarning,
    IdentificationError,
    IdentificationWarning,
    MteregWarning,
    OptionError,
)
from mtereg.formula import Layout
from mtereg.formula.nodes import Formula, Name, label
from mtereg.formula.parser import parse, parse_terms
from mtereg.formula.source import Span, formula_error
from mtereg.formula.terms import expand
from mtereg.frames.table import Table
from mtereg.inference.sampling import Sampling
from mtereg.keywords import DataOptions, data_options
from mtereg.words import count_rows, quote

_LAYOUT = Layout(
    "dte",
    "outcome ~ treatment | outcome-side proxy | treatment-side proxy",
    roles=("Outcome-side proxy", "Treatment-side proxy"),
    proxies=True,
)
_COVARIATES_ALONE = Layout("dte", "outcome ~ treatment", 1, 1)
_SECOND_PROXIES = ("second outcome-side proxy", "second treatment-side proxy")
_MIN_CELL_ROWS = 150  # a rule of thumb for fitting the mixture in a covariate cell


@dataclass(frozen=True, eq=False)
class CovariateCell:
    """The rows with the same covariates, or all the rows.

    Attributes:
        name: Such as "site = a"; empty for all the rows.
        rows: Where its rows stand in the whole sample.
        experiments: One for each dimension of the type.
        places: Where each arm's distinct outcomes stand among those of the whole sample.
    """

    name: str
    rows: IntArray
    experiments: tuple[Experiment, ...]
    places: tuple[IntArray | slice, ...]


@dataclass(frozen=True, eq=False)
class CellPartition:
    """The cells, and the whole sample's outcomes and sampling in their order."""

    cells: tuple[CovariateCell, ...]
    outcome: tuple[Ecdf, ...]
    sampling: Sampling


@dataclass(frozen=True, eq=False)
class Columns:
    """A model's data, with the controls first and each arm in order of its outcome.

    Attributes:
        variables: The outcome, then the two proxies of each dimension of the type.
        experiments: One for each dimension.
        covariates: Their design columns, or None.
        raw: The data columns behind those.
        absorbed: Each row's stratum of assignment, or None. The weights then balance the arms.
        compared: The share of people whose stratum has both arms. The others were left out.
    """

    info: SampleInfo
    notes: tuple[MteregWarning, ...]
    variables: tuple[Variable, ...]
    experiments: tuple[Experiment, ...]
    covariates: Block | None
    raw: pd.DataFrame
    absorbed: IntArray | None
    compared: float

    @classmethod
    def read(
        cls,
        formula: str,
        data: Any,
        covariates: str | None,
        absorb: Any,
        **shared: Unpack[DataOptions],
    ) -> "Columns":
        """Evaluate the formula and the covariates, check them, and sort the rows."""
        tree = formula if isinstance(formula, Formula) else parse(formula)
        first, second = _by_dimension(tree)
        names = _covariate_columns(covariates, data)
        parts = second | {f"covariate {name}": quote(name, "`") for name in names}
        design = build_design(first, data, _LAYOUT, parts=parts, absorb=absorb, **shared)
        design, compared = _balanced(design) if design.absorbed else (design, 1.0)
        proxies = [design.covariates, design.instruments[0], *(design.parts[key] for key in second)]
        _refuse_repeats(design, proxies, names)
        variables = (
            Variable(design.info.outcome),
            *(Variable(b.names[0], b.levels and tuple(map(str, b.levels))) for b in proxies),
        )
        outcome = without_rounding_error(design.outcome)
        arms = [np.flatnonzero(design.treatment == arm) for arm in (0, 1)]
        order = np.concatenate([rows[np.argsort(outcome[rows], kind="stable")] for rows in arms])
        columns = [block.values[order, 0] for block in proxies]
        sampling = design.sampling.take(order)
        experiments = _experiments(outcome[order], len(arms[0]), columns, sampling)

        raw = pd.DataFrame({n: _column(design.parts[f"covariate {n}"])[order] for n in names})
        sides = zip(_LAYOUT.roles, map(label, tree.parts[1:]), strict=True)
        roles = [*design.info.roles[:2], *sides]
        block, notes = None, (*design.notes, *_same_measure_notes(experiments, variables))
        if covariates is not None:
            roles.append(("Covariates", label(parse_terms(covariates))))
        if covariates is not None and names:
            coded = _covariate_design(covariates, raw, **shared)
            block, notes = coded.covariates if coded.covariates.names else None, notes + coded.notes
        roles += design.info.roles[-1:] if design.absorbed else ()
        info = replace(design.info, roles=tuple(roles))
        absorbed = design.absorbed[0][order] if design.absorbed else None
        return cls(info, notes, variables, experiments, block, raw, absorbed, compared)

    def with_values(self, values: Sequence[FloatArray]) -> "Columns":
        """The same rows with other `values`, and so in another order."""
        first, outcome = self.experiments[0], without_rounding_error(values[0])
        order = np.lexsort([outcome, np.repeat([0, 1], first.arm_sizes)])
        proxies, sampling = [v[order] for v in values[1:]], first.sampling.take(order)
        block = self.covariates
        return replace(
            self,
            experiments=_experiments(outcome[order], first.arm_sizes[0], proxies, sampling),
            covariates=None if block is None else block.on_rows(order),
            raw=self.raw if self.raw.empty else self.raw.iloc[order],
            absorbed=None if self.absorbed is None else self.absorbed[order],
        )

    @property
    def whole(self) -> CellPartition:
        """All the rows as one cell."""
        first = self.experiments[0]
        rows = np.arange(first.sampling.nobs)
        cell = CovariateCell("", rows, self.experiments, (slice(None),) * 2)
        return CellPartition((cell,), first.outcome, first.sampling)

    @cached_property
    def by_cell(self) -> CellPartition:
        """The rows in cells of equal covariates, each large enough to be fitted alone."""
        if self.covariates is None:
            return self.whole
        codes = _cell_codes(self.covariates, self.raw)
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        self._refuse_small(members, self.experiments[0].arm_sizes[0])
        return self.partition([self.cell(self._label(rows), rows) for rows in members])

    @cached_property
    def values(self) -> list[FloatArray]:
        """The rows' values of each of the `variables`."""
        proxies = (ecdfs for e in self.experiments for ecdfs in e.variables[1:])
        return list(map(_stacked_column, (self.experiments[0].outcome, *proxies)))

    def cell(self, name: str, rows: IntArray) -> CovariateCell:
        """Some rows, given in their order, as a cell."""
        first, (outcome, *proxies) = self.experiments[0], (column[rows] for column in self.values)
        controls = int((rows < first.arm_sizes[0]).sum())
        parts = _experiments(outcome, controls, proxies, _cell_sampling(first.sampling, rows))
        pairs = zip(first.outcome, parts[0].outcome, strict=True)
        places = tuple(np.searchsorted(whole.values, own.values) for whole, own in pairs)
        return CovariateCell(name, rows, parts, places)

    def partition(self, cells: Sequence[CovariateCell]) -> CellPartition:
        """Cells that hold every row once, with the whole sample put in their order."""
        first, order = self.experiments[0], np.concatenate([cell.rows for cell in cells])
        controls = first.arm_sizes[0]
        arms = order[order < controls], order[order >= controls] - controls
        ecdfs = (
            replace(t, codes=t.codes[rows]) for t, rows in zip(first.outcome, arms, strict=True)
        )
        return CellPartition(tuple(cells), tuple(ecdfs), first.sampling.take(order))

    def _label(self, rows: IntArray) -> str:
        """The covariates of a cell's rows, such as "site = a"."""

        def values(column: pd.Series) -> str:
            seen = np.sort(column.unique().tolist()).tolist()
            ends = (f"{v:.10g}" if isinstance(v, float) else str(v) for v in (seen[0], seen[-1]))
            return " to ".join(dict.fromkeys(ends))

        return ", ".join(f"{name} = {values(self.raw[name].iloc[rows])}" for name in self.raw)

    def _refuse_small(self, members: Sequence[IntArray], controls: int) -> None:
        """Refuse a cell that has too few rows, or that lacks an arm."""
        for rows in members:
            if len(rows) < _MIN_CELL_ROWS:
                raise IdentificationError(
                    f"Finite types are fitted in each cell of the covariates, which needs "
                    f"{_MIN_CELL_ROWS} rows, but {self._label(rows)} has {count_rows(len(rows))}. "
                    + _cure_for_small_cells(self.raw)
                )
            if rows[0] >= controls or rows[-1] < controls:
                raise IdentificationError(
                    f"Where {self._label(rows)} there are only {ARMS[int(rows[0] >= controls)]}, "
                    "so the effect there is unknown. Leave out those rows or that covariate."
                )


def _cure_for_small_cells(raw: pd.DataFrame) -> str:
    """Advice to absorb the covariate with the most values. The sieve need not cross several."""
    name = Name(str(raw.nunique().idxmax()), span=Span(0, 0))
    sieve = ' With types="continuous", the covariates are not crossed.' * (raw.shape[1] > 1)
    return f'Merge cells, or give small strata as absorb="{name}" and not as covariates.{sieve}'


def _balanced(design: Design) -> tuple[Design, float]:
    """The strata that have both arms, weighted so that the arms share them, and their share."""
    if len(names := design.info.absorbed) > 1:
        raise OptionError(
            "absorb= takes one set of strata here: those within which the treatment was assigned. "
            f'Write absorb="{":".join(names)}" for their combinations, or put factor({names[-1]}) '
            "in covariates=."
        )
    codes = design.absorbed[0]
    shares = np.bincount(codes, design.treatment) / np.bincount(codes)
    if (lone := shares % 1 == 0).all():
        raise IdentificationError(
            f"No level of {names[0]} has both arms, so nothing can be compared within one. If "
            "whole groups were assigned, name them in cluster= and not in absorb=."
        )
    compared = 1 - float(design.sampling.mean(1.0 * lone[codes]))
    singletons = dict(design.info.dropped).get("singletons", 0)
    if (alone := 1 - compared / (1 + singletons / design.nobs)) > MANY_LEFT_OUT:
        note = IdentificationWarning(
            f"{alone:.0%} of people are in strata where the treatment does not vary, so the "
            "effects are for the others. Merge strata in which its chance was the same.",
            code="one-arm-covariates",
        )
        design = replace(design, notes=(*design.notes, note))
    if lone.any():
        design = without_rows(design, lone[codes], "stratum with one arm")
    codes = np.unique(design.absorbed[0], return_inverse=True)[1]
    factors = balancing_factors(codes, design.treatment == 1, design.sampling.weight_vector())
    return replace(
        design, absorbed=(codes,), sampling=design.sampling.reweighted(factors)
    ), compared


def _by_dimension(tree: Formula) -> tuple[Formula, dict[str, str]]:
    """The formula with the first proxy on each side, and any second ones as further parts."""
    _LAYOUT.check(tree)
    sides = [expand(node, tree.text, []) for node in tree.parts[1:]]
    if max(map(len, sides)) < 2 or any(len(term) > 1 for side in sides for term in side):
        return tree, {}
    if len(sides[0]) != len(sides[1]) or len(sides[0]) > 2:
        message = (
            "Each side has one proxy, or two for a type in two dimensions, as in "
            "y ~ d | x1 + x2 | z1 + z2. Give controls in covariates=."
        )
        longer = tree.parts[1 + (len(sides[1]) > len(sides[0]))]
        raise formula_error(tree.text, longer.span, message)
    (x, other_x), (z, other_z) = ([term[0].node for term in side] for side in sides)
    second = dict(zip(_SECOND_PROXIES, (str(other_x), str(other_z)), strict=True))
    return replace(tree, covariates=x, instruments=(z,)), second


def _covariate_columns(covariates: str | None, data: Any) -> list[str]:
    """The data columns that the covariates use, and any term that should have been one."""
    if covariates is None:
        return []
    if not isinstance(covariates, str):
        raise OptionError(
            f"covariates must be terms as text, such as 'age + site', not {covariates!r}."
        )
    node, table = parse_terms(covariates), Table(data)
    nodes = [expression.node for term in expand(node, covariates, []) for expression in term]
    names = (v for node in nodes for v in node.variables if v in table or isinstance(node, Name))
    return list(dict.fromkeys(names))


def _column(block: Block) -> Any:
    """A variable's values, as categories if it is a factor."""
    values = block.values[:, 0]
    if block.levels is None:
        return values
    return pd.Categorical.from_codes(values.astype(int), pd.Index(block.levels))


def _covariate_design(covariates: str, raw: pd.DataFrame, **shared: Unpack[DataOptions]) -> Design:
    """The covariates' columns. A design of proxies has no such part, so they get their own."""
    options, stem = data_options(shared), "_" * max(len(str(name)) for name in raw)
    filler = dict.fromkeys((f"y{stem}", f"d{stem}"), np.arange(len(raw)) % 2)
    return build_design(
        " ~ ".join(filler),
        raw.assign(**filler),
        _COVARIATES_ALONE,
        parts={"covariates": covariates},
        engine=options["engine"],
        context=options["context"],
    )


def _refuse_repeats(design: Design, proxies: list[Block], covariates: list[str]) -> None:
    """Refuse a proxy that is also the other proxy, the outcome or a covariate."""
    names = [block.names[0] for block in proxies]
    for name, block in zip(names, proxies, strict=True):
        if names.count(name) > 1:
            raise DataError(
                f"{name} is given as both proxies. They must be separate measures of the type, "
                "with independent errors."
            )
        if np.array_equal(block.values[:, 0], design.outcome):
            raise DataError(
                f"The proxy {name} is the outcome itself. A proxy must be a separate "
                "measure of the type, such as an earlier or later value of the outcome."
            )
        if set(block.variables) <= set(covariates):
            raise DataError(
                f"{name} is both a proxy and among the covariates, given which it says nothing of "
                "the type. Leave it out of covariates=."
            )


def _same_measure_notes(
    experiments: tuple[Experiment, ...], variables: tuple[Variable, ...]
) -> Iterator[MteregWarning]:
    """A warning for each pair of proxies that are monotone functions of each other."""
    for experiment, x, z in zip(experiments, variables[1::2], variables[2::2], strict=True):
        if experiment.proxies_coincide():
            yield DataWarning(
                f"{x.name} and {z.name} rank the rows alike, so they are one measure and the types "
                "are just its bins. Unless it is the type itself, use two measures with "
                "independent errors.",
                code="identical-proxies",
            )


def _experiments(
    outcome: FloatArray, controls: int, proxies: list[FloatArray], sampling: Sampling
) -> tuple[Experiment, ...]:
    """An experiment for each pair of proxies."""
    pairs = zip(proxies[::2], proxies[1::2], strict=True)
    return tuple(Experiment.of(outcome, controls, x, z, sampling) for x, z in pairs)


def _stacked_column(ecdfs: tuple[Ecdf, ...]) -> FloatArray:
    """The rows' values, one arm after the other."""
    return np.concatenate([ecdf.column for ecdf in ecdfs])


def _cell_codes(covariates: Block, raw: pd.DataFrame) -> IntArray:
    """Each row's combination of the covariates, which must be discrete."""
    codes = np.zeros(len(raw), dtype=int)
    for column, name, behind in zip(
        covariates.values.T, covariates.names, covariates.column_variables, strict=True
    ):
        levels, distinct = pd.factorize(column, sort=True)
        if len(distinct) > 2 and any(raw[variable].dtype != "category" for variable in behind):
            raise OptionError(
                f"The covariate {name} is numeric, but finite types are fitted in cells of the "
                "covariates, and cutting it into ranges would overstate the spread of the effect. "
                f'Use types="continuous", or factor({behind[0]}) if it codes categories.'
            )
        codes = pd.factorize(levels * len(raw) + codes, sort=True)[0]
    return codes


def _cell_sampling(sampling: Sampling, rows: IntArray) -> Sampling:
    """A cell's own sampling. A cluster that holds the whole cell is conditioned on with it."""
    part = sampling.among(rows)
    clusters, crossed, *_ = *sorted((way for way in part.ways if way.any()), key=np.max), None, None
    if len(part.ways) > (clusters is not None) + (crossed is not None):
        part = part.without_clusters()
    return replace(part, clusters=clusters, crossed=crossed, resample=None)
