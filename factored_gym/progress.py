"""Progress bars: on stderr, and only where a person is watching."""

import sys
from typing import Any


def progress_bar(description: str, total: int | None, unit: str, enabled: bool = True) -> Any:
    """A tqdm bar that stays silent unless stderr is a terminal or this is a notebook."""
    from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description, total=total, unit=unit, leave=False, delay=0.3, disable=not (enabled and watched)
    )
