"""What tables cost in memory."""

from factored_gym.support.checks import format_count
from factored_gym.support.memory import require_memory

BYTES_PER_CELL = 24
"""The model's copy, the simulator's flat copy and its cumulative sums."""

_BYTES_PER_OUTCOME, _BYTES_PER_ROW = 72, 24  # of a sparse table: the same, with their places, and what sorts them


def sparse_bytes(n_rows: int, n_outcomes: int) -> int:
    """What a table that is kept by its non-zeros takes."""
    return _BYTES_PER_ROW * n_rows + _BYTES_PER_OUTCOME * n_outcomes


def require_table_memory(cells: int, where: str, n_variables: int) -> None:
    """Refuse a table that the memory limit cannot hold."""
    require_memory(
        cells * BYTES_PER_CELL,
        f"{where} cannot be tabulated: a table over {n_variables} variables has {format_count(cells)} entries and",
        "A table grows exponentially with the variables that it reads; if only their total matters, use fg.Sum.",
    )
