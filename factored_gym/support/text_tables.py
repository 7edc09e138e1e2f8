"""Plain-text tables."""

from collections.abc import Mapping, Sequence


def format_table(columns: Mapping[str, Sequence[str]], left: int = 1) -> str:
    """Headed columns; the first `left` are aligned to the left and the rest to the right."""
    widths = [max(map(len, [name, *cells])) for name, cells in columns.items()]
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(widths[k]) if k < left else cell.rjust(widths[k]) for k, cell in enumerate(row)).rstrip()
        for row in rows
    )
