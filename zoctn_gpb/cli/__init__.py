"""The command line. It exits with 0 on success, 2 for a user's mistake, 1 for a failure and 130 on Ctrl-C.

`monitor` exits with 3 where a check fails.

- `arguments` declares the commands and their flags, and `console` writes to standard error. Only these two are imported
  before a command runs, so that help needs neither numpy nor pandas.
- `experiments`, `models`, `export`, `ledgers` and `regulatory` hold a function for each command. It takes the flags as
  keyword arguments, and returns the exit code.
- `tables` reads the loans to fit on, and `batches` the loans to forecast. `extract` counts their months in default.
"""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from zoctn_gpb._garbage import collect_garbage_less_often
from zoctn_gpb.cli.arguments import parser
from zoctn_gpb.cli.console import say
from zoctn_gpb.errors import DataWarning, EngineError, FitWarning, InputError, reason

_EXIT_FAILURE = 1
_EXIT_MISTAKE = 2
_EXIT_INTERRUPTED = 130
_PATH_ERRORS = (PermissionError, NotADirectoryError, IsADirectoryError, FileExistsError, FileNotFoundError)


def _run_command(handler: str, flags: dict[str, Any]) -> int:
    """Import and call the command's function, named as "module:function", and turn any error into an exit code."""
    module_name, function_name = handler.split(":")
    try:
        command = getattr(import_module(f"{__name__}.{module_name}"), function_name)
        return int(command(**flags))
    except InputError as error:
        say(f"error: {error}")
        return _EXIT_MISTAKE
    except KeyboardInterrupt:
        say("Interrupted. What was finished is kept; run the same command to go on.")
        return _EXIT_INTERRUPTED
    except _PATH_ERRORS as error:
        say(f"error: cannot use {error.filename}: {error.strerror}. Check the path.")
        return _EXIT_MISTAKE
    except Exception as error:
        if os.environ.get("ZOCTN_GPB_DEBUG"):
            raise
        explains_itself = isinstance(error, EngineError | OSError | MemoryError)
        hint = "" if explains_itself else " (Set ZOCTN_GPB_DEBUG=1 for the traceback.)"
        say(f"failed: {reason(error)}{hint}")
        return _EXIT_FAILURE


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in `arguments`, by default those of the process, and return its exit code."""
    flags = vars(parser().parse_args(arguments))
    handler = flags.pop("command")
    if arguments is None:  # The process is ours.
        collect_garbage_less_often()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # A Windows console may lack a user's letters.
    with warnings.catch_warnings():
        for category in (DataWarning, FitWarning):  # These are part of the output, whatever Python's filters say.
            warnings.simplefilter("default", category)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        return _run_command(handler, flags)
