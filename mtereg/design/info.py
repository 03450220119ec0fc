"""What a summary says about the formula and the rows used."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SampleInfo:
    """The description of a Design, without its data.

    Attributes:
        formula: The formula as the user wrote it.
        roles: (role, terms) for each part, such as ("Instruments", "nearc4 + nearc2").
        outcome: The outcome's name.
        treatment: The treatment's name.
        treated: The value that counts as treated, or None for 0/1 and non-binary treatments.
        nobs: Rows used, each as often as it counts.
        n_dropped: Rows of the subset that were left out.
        dropped: (column, rows missing in it); a row may count under several columns.
        weights: The name of the weights, or None.
        cluster: The name of the cluster variable, or None.
        n_clusters: Number of clusters, in the way that has fewer, or None.
        subset: The condition that chose the rows, or None.
        cluster_counts: The number of clusters in each way.
        strata: The name of the strata, or None.
        few_cluster_columns: The columns that too few clusters or rows hold for their coefficients
            to have errors.
        absorbed: The names of the fixed effects.
        outcome_mean: The weighted mean of the outcome, where it is observed.
        freq_weights: The name of the rows' counts, or None.
    """

    formula: str
    roles: tuple[tuple[str, str], ...]
    outcome: str
    treatment: str
    treated: str | None
    nobs: int
    n_dropped: int
    dropped: tuple[tuple[str, int], ...]
    weights: str | None
    cluster: str | None
    n_clusters: int | None
    subset: str | None = None
    cluster_counts: tuple[int, ...] = ()
    strata: str | None = None
    few_cluster_columns: frozenset[str] = frozenset()
    absorbed: tuple[str, ...] = ()
    outcome_mean: float | None = None
    freq_weights: str | None = None
