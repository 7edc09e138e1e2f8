"""A second Python process, for work made of many small NumPy calls, where threads only queue for the interpreter.

It is started as a plain command and gets all that it needs as pickles, so a user's script is never imported again and
needs no `if __name__ == "__main__"`.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Generic, Self, TypeVar

from factored_gym.support.memory import get_memory_limit, set_memory_limit
from factored_gym.support.threads import available_threads, keep_freed_memory

Context = TypeVar("Context")
Result = TypeVar("Result")

_COMMAND = f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from {__name__} import serve; serve()"
_EXPANSION = 16  # of a pickled context in the process: its tables, their thresholds, and what is worked out from those
_LOST = (OSError, EOFError, ValueError, pickle.PickleError)


class SecondProcess(Generic[Context]):
    """Calls functions of a fixed context, one at a time, while the caller goes on with other work.

    The functions must leave their arguments as they are. Until the process is ready, and wherever there can be none,
    the caller's own process makes the calls, with the same results.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._process: subprocess.Popen[bytes] | None = None
        self._starter: threading.Thread | None = None
        self._is_tried = False
        self._is_idle = False

    def start(self) -> None:
        """Start it in the background, if that has not been done, and if there is a core and the memory for it."""
        if self._is_tried or available_threads() < 2 or not sys.executable or getattr(sys, "frozen", False):
            return
        self._is_tried = True
        with suppress(AttributeError, TypeError, *_LOST):  # the first two are among pickle's ways to refuse
            context = pickle.dumps(self._context)
            if _EXPANSION * len(context) > get_memory_limit():
                return
            self._starter = threading.Thread(target=self._hand_over, args=(context,), daemon=True)
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _COMMAND],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"),
            )
            self._starter.start()

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
        """Begin `function(context, *arguments)`. What is returned waits for the result."""
        is_sent = False
        if self._is_idle:
            self._is_idle = False
            with suppress(*_LOST):
                self._send(pickle.dumps((function, arguments)))
                is_sent = True

        def result() -> Result:
            if is_sent:
                with suppress(*_LOST):  # if the call failed there, it will raise its error here
                    return self._receive()
            return function(self._context, *arguments)

        return result

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self._process is not None and self._starter is not None:
            self._process.kill()
            self._starter.join()
            with suppress(OSError):
                self._process.__exit__(None, None, None)

    def _hand_over(self, context: bytes) -> None:
        with suppress(*_LOST):
            self._send(pickle.dumps(sys.path) + pickle.dumps(get_memory_limit()) + context)
            self._receive()

    def _send(self, message: bytes) -> None:
        assert self._process is not None
        assert self._process.stdin is not None
        self._process.stdin.write(message)
        self._process.stdin.flush()

    def _receive(self) -> Any:
        assert self._process is not None
        assert self._process.stdout is not None
        answer = pickle.load(self._process.stdout)
        self._is_idle = True
        return answer


def serve() -> None:
    """What the second process runs. Ctrl-C is the first one's business; when that closes the pipe, this one ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, answers = sys.stdin.buffer, sys.stdout.buffer
    sys.stdout = sys.stderr
    set_memory_limit(pickle.load(requests))
    context = pickle.load(requests)
    keep_freed_memory()
    answer = None
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        function, arguments = pickle.load(requests)
        answer = function(context, *arguments)
