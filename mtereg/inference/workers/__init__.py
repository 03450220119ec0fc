"""Where `parallel_map` runs its items: here, in helper processes or on a Dask cluster."""
