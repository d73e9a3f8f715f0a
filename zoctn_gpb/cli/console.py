"""Write to standard error, so that standard output holds only a command's results."""

import sys


def say(message: str) -> None:
    """Print a note, a warning or an error on standard error."""
    print(message, file=sys.stderr)
