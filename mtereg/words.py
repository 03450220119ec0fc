"""Small pieces of the sentences in messages."""

import difflib
from collections.abc import Iterable


def suggestion(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """The sentence " Did you mean ...?" for a misspelt name, or nothing."""
    folded = {candidate.casefold().strip(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold().strip(), folded, n=1, cutoff=cutoff)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], limit: int = 6) -> str:
    """The first few items, separated by commas, with a count of the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def count_rows(count: int) -> str:
    """'1 row' or '1,200 rows'."""
    return "1 row" if count == 1 else f"{count:,} rows"


def quote(text: str, mark: str) -> str:
    """The text between quotation marks, as the scanner reads it back."""
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark
