"""The errors and warnings that the package raises, and the wording and checks of options that they share.

Here and in the modules that read input, an argument `what` is the name by which a message calls the thing checked.
"""

import difflib
import math
import numbers
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe
from typing import Any

MAX_QUOTED_CHARACTERS = 120  # This is a line of a terminal, which leaves any ordinary name or label whole.
_MAX_LISTED_CHOICES = 30


class InputError(ValueError):
    """The data or the options are wrong. The message says what to change."""


class InputTypeError(InputError, TypeError):
    """An input error of the kind that Python reports as a `TypeError`."""


class EngineError(RuntimeError):
    """A fitting engine is unavailable, or failed."""


class DataWarning(UserWarning):
    """The data can be used, but a result may mislead."""


class FitWarning(UserWarning):
    """A fit did not converge, or was not made in the way that was asked for."""


# Inside `collect_warnings`, this is the list to which `warn` appends.
_collected_messages: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that receives the message of each call of `warn` in the block, instead of its being issued.

    Other libraries' warnings are not affected. Unlike `warnings.catch_warnings`, this is safe on threads.
    """
    messages: list[str] = []
    token = _collected_messages.set(messages)
    try:
        yield messages
    finally:
        _collected_messages.reset(token)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the first caller outside the package, unless `collect_warnings` takes it."""
    collected = _collected_messages.get()
    if collected is not None:
        collected.append(message)
        return
    package_folder = os.path.dirname(__file__)
    frame = currentframe()
    stack_depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(package_folder):
        frame = frame.f_back
        stack_depth += 1
    warnings.warn(message, category, stacklevel=stack_depth)


def reason(error: BaseException) -> str:
    """Return an exception's message as one line for a table. Its type comes first, unless the error is one of ours."""
    text = " ".join(str(error).split())
    if isinstance(error, InputError | EngineError):
        return text
    return f"{type(error).__name__}: {text}"


def shortened(text: str, most: int = MAX_QUOTED_CHARACTERS) -> str:
    """Return text for a message. If it has more than `most` characters, a count stands for its middle."""
    if len(text) <= most:
        return text
    start = text[: most // 2]
    end = text[-(most // 6) :]
    n_omitted = len(text) - len(start) - len(end)
    return f"{start}...({n_omitted:,} more characters)...{end}"


def quoted(value: Any) -> str:
    """Return a value's `repr` for a message, shortened if it is long. A cell of a user's file can hold megabytes."""
    return shortened(repr(value))


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Quote the first `most` items for a message and count the rest, as in "'a', 'b' and 3 more"."""
    items = list(items)
    shown = ", ".join(map(quoted, items[:most]))
    if len(items) > most:
        return f"{shown} and {len(items) - most} more"
    return shown


def suggest(word: Any, choices: Iterable[Any]) -> str:
    """Return a sentence that offers the choice whose spelling is nearest to `word`, or lists them if none is near.

    Long texts are compared in their shortened form, since the time of a comparison grows with the square of the length.
    """
    choices = list(choices)
    choice_by_text = {shortened(str(choice)).lower(): choice for choice in choices}
    matches = difflib.get_close_matches(shortened(str(word)).lower(), list(choice_by_text), n=1)
    if matches:
        return f"Did you mean {quoted(choice_by_text[matches[0]])}?"
    return f"Choose from {listing(choices, _MAX_LISTED_CHOICES)}."


def check_choice(what: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not one of `choices`. Text and numbers match by equality, and all else by identity."""
    choices = list(choices)
    is_comparable = isinstance(value, str | numbers.Real)
    if not any(value is choice or (is_comparable and value == choice) for choice in choices):
        raise InputError(f"Unknown {what} {quoted(value)}. {suggest(value, choices)}")


def check_integer(what: str, value: Any, least: int, most: float = math.inf, *, optional: bool = False) -> None:
    """Refuse anything but an integer from `least` to `most`, both included. With `optional`, None passes too."""
    if value is None and optional:
        return
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_integer or not least <= int(value) <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{what} must be a whole number {bounds}, not {quoted(value)}.")


def check_number(what: str, value: Any, low: float, high: float = math.inf, *, ends: str = "()") -> None:
    """Refuse anything but a number between `low` and `high`.

    `ends` holds the interval's two brackets: "[)" includes `low` and excludes `high`.
    """
    left_bracket = ends[0]
    right_bracket = ends[1]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        is_at_closed_end = (number == low and left_bracket == "[") or (number == high and right_bracket == "]")
        if low < number < high or is_at_closed_end:
            return
    interval = f"{left_bracket}{low:g}, {high:g}{right_bracket}"
    raise InputError(f"{what} must be a number in {interval}, not {quoted(value)}.")
