"""The `factored-gym` command. Only the parser is imported until a command runs, so that --help is quick.

`parser` reads the command line, `targets` and `user_code` find the model, `commands` does the work, with `describe`,
`planning` and `explain`, and `console` prints.
"""

import os
import sys
from argparse import Namespace
from collections.abc import Sequence

import gymnasium as gym

from factored_gym.cli import console, user_code
from factored_gym.cli.parser import build_parser
from factored_gym.support.errors import InputError, MissingExtraError, PlanningError

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command.

    Args:
        arguments: What follows `factored-gym`. By default, this process's arguments.

    Returns:
        0 on success, 1 if planning or a run failed, 2 for a user's mistake, and 130 after Ctrl-C.

    Raises:
        SystemExit: After --help or --version, or if the command line cannot be parsed.
    """
    with console.plain_output():
        parser = build_parser()
        options = parser.parse_args(arguments)
        if options.command is None:
            parser.print_help()
            return console.MISTAKE
        return _run(options)


def _run(options: Namespace) -> int:
    try:
        from factored_gym.cli import commands

        return commands.run(options)
    except BrokenPipeError:  # as after `| head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return console.FAILED
    except (InputError, MissingExtraError, OSError, gym.error.Error) as error:
        if isinstance(error, OSError) and error.filename:
            console.say("error", f"{error.filename}: {error.strerror}")
        else:
            console.say("error", error)
        return console.MISTAKE
    except PlanningError as error:
        console.say("error", error)
        return console.FAILED
    except MemoryError:
        console.say("error", "the machine ran out of memory; a lower FACTORED_GYM_MEMORY_LIMIT refuses such work early")
        return console.FAILED
    except KeyboardInterrupt:
        resumable = options.command == "compare" and options.out
        console.say("interrupted", "run the same command again to resume" if resumable else "stopped by Ctrl-C")
        return console.INTERRUPTED
    except Exception as error:
        if user_code.place_of(error) is None:  # a fault of ours, whose traceback belongs in a bug report
            raise
        console.say("error", user_code.explain(error))
        return console.MISTAKE
