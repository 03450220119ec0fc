"""The equations that the data impose, and the programs that bound a target under them."""
