"""Optional dependencies, imported only when they are used."""

import importlib
from types import ModuleType

from factored_gym.support.errors import MissingExtraError


def import_extra(module: str, extra: str) -> ModuleType:
    """The module; if it is missing, an error that says which extra to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"this needs {module.split('.')[0]}, from the '{extra}' extra. "
            f'In your clone of factored-gym, run: pip install ".[{extra}]"'
        ) from error
