"""The command line. It exits with 0 on success, 2 for a user's mistake, 1 for a failure and 130 on Ctrl-C.

`monitor` exits with 3 where a check fails.
"""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from zoctn_gpb.cli.arguments import parser
from zoctn_gpb.errors import DataWarning, EngineError, FitWarning, InputError, reason


def say(message: Any) -> None:
    print(message, file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(parser().parse_args(arguments))
    module, name = options.pop("command").split(":")
    for stream in (sys.stdout, sys.stderr):  # a Windows console may lack a user's letters
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    with warnings.catch_warnings():
        for ours in (DataWarning, FitWarning):  # they are part of the output, whatever Python's filters say
            warnings.simplefilter("default", ours)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        try:
            return int(getattr(import_module(f"{__name__}.{module}"), name)(**options))
        except InputError as error:
            say(f"error: {error}")
            return 2
        except KeyboardInterrupt:
            say("Interrupted. What was finished is kept; run the same command to go on.")
            return 130
        except (PermissionError, NotADirectoryError, IsADirectoryError, FileExistsError, FileNotFoundError) as error:
            say(f"error: cannot use {error.filename}: {error.strerror}. Check the path.")
            return 2
        except Exception as error:
            if os.environ.get("ZOCTN_GPB_DEBUG"):
                raise
            known = isinstance(error, EngineError | OSError | MemoryError)
            hint = "" if known else " (Set ZOCTN_GPB_DEBUG=1 for the traceback.)"
            say(f"failed: {reason(error)}{hint}")
            return 1
