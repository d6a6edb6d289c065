"""Plain-text tables."""

from collections.abc import Sequence


def table(rows: Sequence[Sequence[str]], align: str) -> str:
    """`align` has a "<" or ">" for each column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    line = lambda row: "  ".join(f"{cell:{side}{n}}" for cell, side, n in zip(row, align, widths, strict=True))
    return "\n".join(line(row).rstrip() for row in rows)
