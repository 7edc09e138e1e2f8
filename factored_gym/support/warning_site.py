"""Points a warning at the user's line."""

import inspect


def callers_level() -> int:
    """The `stacklevel`, for whoever calls this, of the first frame outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "factored_gym":
        frame, level = frame.f_back, level + 1
    return level
