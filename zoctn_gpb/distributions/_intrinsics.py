"""numba's intrinsics, with stand-ins for when NUMBA_DISABLE_JIT=1 runs compiled functions as Python.

An intrinsic only emits machine code, and Python cannot call it. The choice between it and its stand-in is made once, at
import, so compiled code is the same as it would be without stand-ins.
"""

from collections.abc import Callable
from typing import Any

from numba import config, extending
from numba.cpython.unsafe import numbers

JIT_IS_DISABLED = bool(config.DISABLE_JIT)  # type: ignore[attr-defined]


def intrinsic(*, in_python: Callable[..., Any]) -> Callable[[Any], Any]:
    """Return a decorator that makes an intrinsic, or gives `in_python` in its place if nothing is compiled.

    The decorated function is given numba's typing context and the types of the arguments. It returns a signature and
    a function that emits LLVM code. `in_python` takes the arguments that callers pass, without the typing context.
    """

    def decorate(definition: Any) -> Any:
        return in_python if JIT_IS_DISABLED else extending.intrinsic(definition)

    return decorate


def _trailing_zeros_in_python(word: Any) -> int:
    return (int(word) & -int(word)).bit_length() - 1


# It gives the position of the lowest bit that is set in an unsigned integer.
trailing_zeros: Any = _trailing_zeros_in_python if JIT_IS_DISABLED else numbers.trailing_zeros
