"""The `factored-gym` command. Only the parser is imported until a command runs, so that --help is quick."""

import os
import sys
import warnings
from collections.abc import Sequence

import gymnasium as gym

from factored_gym.cli.parser import build_parser
from factored_gym.support.checks import one_line
from factored_gym.support.errors import InputError, MissingExtraError, PlanningError

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if planning or a run failed, 2 for a user's mistake, 130 after Ctrl-C."""
    parser = build_parser()
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return 2
    try:
        from factored_gym.cli import commands

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return commands.run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, MissingExtraError, OSError, gym.error.Error) as error:
        is_about_file = isinstance(error, OSError) and error.filename
        _say(
            "error",
            f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and is_about_file else error,
        )
        return 2
    except PlanningError as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        resumable = options.command == "compare" and options.out
        _say("interrupted", "run the same command again to resume" if resumable else "stopped by Ctrl-C")
        return 130


def _say(kind: str, message: object) -> None:
    print(f"factored-gym: {kind}: {one_line(message)}", file=sys.stderr)
