"""Numbers as summaries print them."""

import math


def format_number(value: float) -> str:
    """At most ten characters: fixed decimals, or an exponent for tiny and huge values."""
    if math.isnan(value):
        return "."
    size = abs(value)
    if size == 0 or math.isinf(value):
        return f"{value + 0.0:.4f}"
    if size < 1e-3 or size >= 1e8:
        return f"{value:.2e}"
    whole = max(int(math.log10(size)) + 1, 1)
    return f"{value:.{max(min(4, 6 - whole), 0)}f}"


def format_p_value(value: float) -> str:
    """Three decimals, or "<0.001"."""
    if math.isnan(value):
        return "."
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def format_label(label: object) -> str:
    """An entry of a frame's index, whose levels are joined by commas."""
    if isinstance(label, tuple):
        return ", ".join(map(format_label, label))
    return f"{label:g}" if isinstance(label, float) else str(label)
