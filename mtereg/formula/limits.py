"""Sizes past which a formula or a design is refused, before anything large is allocated."""

MAX_LENGTH = 100_000  # characters in a formula
MAX_DEPTH = 64  # levels of brackets and operators inside one another
MAX_TERMS = 5_000  # terms of one part, after expansion
MAX_PRODUCTS = 100_000  # products of terms formed while expanding one part
MAX_ORDER = 12  # variables in one interaction
MAX_COLUMNS = 5_000  # design columns, all parts together
MAX_CELLS = 2_000_000_000  # rows times design columns: 16 GB
MAX_BASIS = 200  # columns of one polynomial or spline
