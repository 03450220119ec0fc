"""A Design with fewer rows, fewer controls, or dummies in place of codes."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from mtereg.arrays import BoolArray
from mtereg.design.block import Block
from mtereg.design.clusters import few_cluster_columns
from mtereg.design.coding import Recipe, check_size, compact_matrix
from mtereg.design.design import Design
from mtereg.design.matrices import BlockDraft
from mtereg.errors import DataError


def without_rows(design: Design, rows: BoolArray, cause: str) -> Design:
    """The design on the other rows. The summary counts those left out under `cause`."""
    kept, origin, info = np.flatnonzero(~rows), design._origin, design.info
    if len(kept) < 2 or not np.ptp(design.treatment[kept]):
        raise DataError(f"No usable rows are left without those with a {cause}. Use fewer terms.")

    used = np.ones(design.nobs, dtype=bool) if origin.kept is None else origin.kept.copy()
    used[used.copy()] = ~rows
    sampling, count = design.sampling.among(kept), design.nobs - len(kept)
    columns = {k: v if isinstance(v, tuple) else v[kept] for k, v in origin.columns.items()}
    counts = [int(way.max()) + 1 for way in sampling.ways]
    swapped = info.cluster_counts != tuple(sorted(info.cluster_counts))
    return replace(
        design,
        outcome=design.outcome[kept],
        treatment=design.treatment[kept],
        covariates=design.covariates.on_rows(kept),
        instruments=tuple(block.on_rows(kept) for block in design.instruments),
        parts={name: block.on_rows(kept) for name, block in design.parts.items()},
        vectors={name: values[kept] for name, values in design.vectors.items()},
        absorbed=tuple(codes[kept] for codes in design.absorbed),
        sampling=sampling,
        index=design.index[kept],
        info=replace(
            info,
            nobs=len(kept),
            n_dropped=info.n_dropped + count,
            dropped=(*info.dropped, (cause, count)),
            n_clusters=sampling.n_clusters,
            cluster_counts=tuple(counts[::-1] if swapped else counts),
        ),
        _origin=replace(origin, columns=columns, kept=used),
    )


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
