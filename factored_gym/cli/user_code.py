"""Loads `models.py:inventory` or `package.module:function`, and finds where in a user's code an error arose."""

import contextlib
import importlib
import os
import re
import site
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from factored_gym.support.checks import listing, unknown
from factored_gym.support.errors import InputError


@dataclass(frozen=True)
class Reference:
    """A file or a module, and a name in it. The name is empty for a bare `models.py`."""

    source: str
    name: str

    @classmethod
    def parse(cls, target: str) -> "Reference | None":
        """None for an env id or a model file. Only the last colon counts, since a path may have a drive letter."""
        if _is_python_file(target):
            return cls(target, "")
        source, _, name = target.rpartition(":")
        is_module = all(part.isidentifier() for part in source.split(".")) and name.isidentifier()
        return cls(source, name) if _is_python_file(source) or (is_module and not os.path.isfile(target)) else None

    def import_module(self) -> ModuleType:
        """Run the file, or import the module. Either may import what lies beside it, as a script may."""
        is_file = _is_python_file(self.source)
        folder = str(Path(self.source).resolve().parent if is_file else Path.cwd())
        if folder not in sys.path:
            sys.path.insert(0, folder)
        code = Path(self.source).read_bytes() if is_file else b""
        with running(self.source):
            return _run_file(self.source, code) if is_file else importlib.import_module(self.source)

    def find(self, module: ModuleType) -> object:
        """What the name stands for in the module."""
        if self.name and hasattr(module, self.name):
            return getattr(module, self.name)
        from factored_gym.model import FactoredMDP

        offered = [
            name
            for name, value in vars(module).items()
            if not name.startswith("_")
            and (isinstance(value, FactoredMDP) or getattr(value, "__module__", None) == module.__name__)
        ] or getattr(module, "__all__", [])
        if not offered:
            raise InputError(f"{self.source} defines no function and no model")
        if not self.name:
            raise InputError(
                f"name what builds the model, as in {self.source}:{offered[0]}; there is {listing(offered)}"
            )
        raise InputError(f"{self.source}: {unknown('name', self.name, offered)}")


@contextlib.contextmanager
def running(source: str) -> Iterator[None]:
    """Around a user's code: its prints stay out of the report, and its errors become one line."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except SystemExit as stop:
        advice = 'put what should run only as a script under `if __name__ == "__main__":`'
        raise InputError(f"{place_of(stop) or source}: it calls exit({stop.code!r}); {advice}") from stop
    except Exception as error:
        raise InputError(explain(error, source)) from error


def explain(error: BaseException, source: str = "") -> str:
    """The error with its file and line; with `source` where it has none."""
    message = error.msg if isinstance(error, SyntaxError) else str(error)
    if not isinstance(error, InputError):
        message = f"{type(error).__name__}: {message}".removesuffix(": ")
    return f"{place_of(error) or source}: {message}"


def place_of(error: BaseException) -> str | None:
    """The last line of a user's code that the error, or the one that caused it, came through."""
    if error.__cause__ and (place := place_of(error.__cause__)):
        return place
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError) and error.filename:
        places.append((error.filename, error.lineno))
    for filename, line in reversed(places):
        if os.path.isfile(filename) and not _is_library(Path(filename).resolve()):
            return f"{filename}, line {line}" if line else filename
    return None


def _is_python_file(name: str) -> bool:
    return name.lower().endswith(".py")


def _is_library(path: Path) -> bool:
    """Whether it is Python's, an installed package's, or ours, whose `planners` and `envs` may lie beside us."""
    packages = [sys.modules.get(name) for name in ("factored_gym", "factored_gym.planners", "factored_gym.envs")]
    ours = [package.__path__[0] for package in packages if package]
    folders = [*ours, sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return any(path.is_relative_to(Path(folder).resolve()) for folder in folders)


def _run_file(filename: str, code: bytes) -> ModuleType:
    """Under a name of its own, so that a file called `random.py` or `envs.py` replaces no module."""
    import cloudpickle

    module = ModuleType("_model_file_" + re.sub(r"\W", "_", Path(filename).stem))
    module.__file__ = os.path.abspath(filename)
    sys.modules[module.__name__] = module
    cloudpickle.register_pickle_by_value(module)  # workers cannot import it
    exec(compile(code, filename, "exec"), vars(module))
    return module
