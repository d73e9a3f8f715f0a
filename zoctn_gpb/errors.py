"""The errors and warnings that the package raises, and the wording they share."""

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


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Keep our warnings in a list instead of issuing them. Unlike `warnings.catch_warnings`, it is safe on threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def reason(error: BaseException) -> str:
    """An exception as one line for a table."""
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError | EngineError) else f"{type(error).__name__}: {text}"


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(os.path.dirname(__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


MAX_QUOTED_CHARACTERS = 120  # a line of a terminal, which leaves any ordinary name or label whole


def shortened(text: str, most: int = MAX_QUOTED_CHARACTERS) -> str:
    """Return text for a message. If it has more than `most` characters, a count stands for its middle."""
    if len(text) <= most:
        return text
    start = text[: most // 2]
    end = text[-(most // 6) :]
    return f"{start}...({len(text) - len(start) - len(end):,} more characters)...{end}"


def quoted(value: Any) -> str:
    """Return a value's `repr` for a message, shortened if it is long. A cell of a user's file can hold megabytes."""
    return shortened(repr(value))


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Quote the first few items for a message."""
    items = list(items)
    return ", ".join(map(quoted, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


def suggest(word: Any, choices: Iterable[Any]) -> str:
    """Return a sentence that offers the nearest choice, or all of them where none is near.

    Long texts are compared in their shortened form, since the time of a comparison grows with the square of the length.
    """
    choices = list(choices)
    by_text = {shortened(str(choice)).lower(): choice for choice in choices}
    near = difflib.get_close_matches(shortened(str(word)).lower(), list(by_text), n=1)
    return f"Did you mean {quoted(by_text[near[0]])}?" if near else f"Choose from {listing(choices, 30)}."


def check_choice(what: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not one of `choices`."""
    choices = list(choices)
    if not any(value is choice or (isinstance(value, str | numbers.Real) and value == choice) for choice in choices):
        raise InputError(f"Unknown {what} {quoted(value)}. {suggest(value, choices)}")


def check_integer(what: str, value: Any, least: int, most: float = math.inf, *, optional: bool = False) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{what} must be a whole number {span}, not {quoted(value)}.")


def check_number(what: str, value: Any, low: float, high: float = math.inf, *, ends: str = "()") -> None:
    """Refuse anything but a number in the interval; `ends` gives its brackets."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        x = float(value)
        if low < x < high or (x == low and ends[0] == "[") or (x == high and ends[1] == "]"):
            return
    raise InputError(f"{what} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {quoted(value)}.")
