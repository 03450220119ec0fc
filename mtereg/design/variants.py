"""A Design with fewer rows or controls, rows in place of cells, or dummies in place of codes."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mtereg.arrays import BoolArray, IntArray
from mtereg.design.block import Block
from mtereg.design.clusters import few_cluster_columns
from mtereg.design.coding import Recipe, check_size, compact_matrix
from mtereg.design.design import Design
from mtereg.design.matrices import BlockDraft
from mtereg.design.sources import require_repeats
from mtereg.errors import DataError
from mtereg.frames.columns import Column


def without_rows(design: Design, rows: BoolArray, cause: str) -> Design:
    """The design on the other rows. The summary counts those left out under `cause`."""
    kept, origin, info = np.flatnonzero(~rows), design._origin, design.info
    if len(kept) < 2 or not np.ptp(design.treatment[kept]):
        raise DataError(f"No usable rows are left without those with a {cause}. Use fewer terms.")

    used = np.ones(design.nobs, dtype=bool) if origin.kept is None else origin.kept.copy()
    used[used.copy()] = ~rows
    sampling, count = design.sampling.among(kept), design.nobs - len(kept)
    counts = [int(way.max()) + 1 for way in sampling.ways]
    swapped = info.cluster_counts != tuple(sorted(info.cluster_counts))
    return _taken(
        design,
        kept,
        sampling=sampling,
        info=replace(
            info,
            nobs=len(kept),
            n_dropped=info.n_dropped + count,
            dropped=(*info.dropped, (cause, count)),
            n_clusters=sampling.n_clusters,
            cluster_counts=tuple(counts[::-1] if swapped else counts),
        ),
        _origin=replace(origin, columns=_taken_columns(design, kept), kept=used),
    )


def on_rows(design: Design, reason: str) -> Design:
    """A design on cells as it is on the rows. If those do not fit, the error gives the `reason`."""
    origin = design._origin
    if (rows := origin.cell_rows) is None:
        return design
    kept, copies = origin.kept, np.arange(len(rows.places))
    if origin.repeats is not None:
        cure = "The manual's page on data lists what works from the counts alone."
        require_repeats(design.sampling.size, len(origin.columns) + len(rows.columns), reason, cure)
        counts = origin.repeats.counts[origin.repeats.counts > 0]
        copies = np.repeat(copies, counts if kept is None else counts[kept])
        kept = None if kept is None else np.repeat(kept, counts)
    places = rows.places[copies]
    sampling = design.sampling.take(places)
    weights = sampling.weight_vector() / sampling.repeats()
    own = None if design.info.weights is None else weights / weights.mean()
    columns = _taken_columns(design, places) | {k: v[copies] for k, v in rows.columns.items()}
    return _taken(
        design,
        places,
        outcome=rows.outcome[copies],
        sampling=replace(sampling, weights=own, counts=None),
        index=rows.index if origin.repeats is None else rows.index[copies],
        _origin=replace(origin, columns=columns, kept=kept, cell_rows=None),
    )


def _taken(design: Design, rows: IntArray, **changes: Any) -> Design:
    """The design on these rows, with `changes` that include their sampling and their origin."""
    fields: dict[str, Any] = {
        "outcome": design.outcome[rows],
        "treatment": design.treatment[rows],
        "covariates": design.covariates.on_rows(rows),
        "instruments": tuple(block.on_rows(rows) for block in design.instruments),
        "parts": {name: block.on_rows(rows) for name, block in design.parts.items()},
        "vectors": {name: values[rows] for name, values in design.vectors.items()},
        "absorbed": tuple(codes[rows] for codes in design.absorbed),
        "index": design.index[rows],
    }
    return replace(design, **fields | changes)


def _taken_columns(design: Design, rows: IntArray) -> dict[str, Column | tuple[str, int]]:
    return {k: v if isinstance(v, tuple) else v[rows] for k, v in design._origin.columns.items()}


def without_controls(design: Design, variables: Collection[str]) -> Design:
    """The design without the covariates that use these data columns.

    Only the blocks' values remain valid: it cannot rebuild or encode them.
    """

    def cut(block: Block) -> Block:
        return block.select(
            [j for j, v in enumerate(block.column_variables) if not {*v} & {*variables}]
        )

    parts = {k: cut(block) if k == "common" else block for k, block in design.parts.items()}
    return replace(design, covariates=cut(design.covariates), parts=parts)


def with_dummies(design: Design) -> Design:
    """The design with dummies for every instrument that is held as codes."""
    origin = design._origin
    recipes = [new for old in origin.recipes["instruments"] for new in _dummies(design, old)]
    cure = (
        'So many levels need method="efficient", "separate" or "liv" with a probit, logit or '
        "linear first stage, and their coefficients cannot be shown."
    )
    check_size(design.info.roles[3][1], len(recipes), design.nobs, cure)
    values = compact_matrix(recipes, design._values_with({}, slice(None), design.nobs))
    block = BlockDraft("instruments", recipes, values).block()
    # Columns that the old block held are found by their place in it.
    columns = {
        name: design._column(name) if isinstance(v, tuple) and v[0] == "instruments" else v
        for name, v in origin.columns.items()
    }
    keys = dict.fromkeys(("instruments", "instruments[1]"), tuple(recipes))
    return replace(
        design,
        instruments=(block,),
        info=replace(
            design.info,
            few_cluster_columns=design.info.few_cluster_columns
            | few_cluster_columns([block], design.sampling),
        ),
        _origin=replace(origin, columns=columns, recipes=origin.recipes | keys),
    )


def _dummies(design: Design, recipe: Recipe) -> Iterable[Recipe]:
    """The recipes of a coded column's dummies; any other recipe stays as it is."""
    if not recipe.coded:
        return [recipe]
    expression = recipe.pieces[0][0]
    return (
        Recipe(f"{recipe.name}[T.{level}]", ((expression, j),), recipe.variables)
        for j, level in enumerate(design._origin.scope.levels[expression])
        if j
    )
