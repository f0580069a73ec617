"""Errors and warnings, and saying where in the input they arose."""

import inspect
import reprlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_prefix: ContextVar[str] = ContextVar("prefix", default="")
_muted: ContextVar[bool] = ContextVar("muted", default=False)


class InputError(ValueError):
    """Bad input. The message names the key and the value, and the file if there is one."""


class SolveError(RuntimeError):
    """No solution was found, or none that passed its checks."""


class InputWarning(UserWarning):
    """Input that is possible but unusual, or that was partly skipped."""


class ValidityWarning(UserWarning):
    """A result near or past the edge of a model's validity."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, such as a file or a key, before every `InputError` and `InputWarning` from the block."""
    token = _prefix.set(f"{_prefix.get()}{place}: ")
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    finally:
        _prefix.reset(token)


@contextmanager
def muted() -> Iterator[None]:
    """Give no `InputWarning` from the block, for input that has had its warnings already."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn_input(message: str) -> None:
    """Warn at the user's line: the first outside this package and the libraries that build its records."""
    if _muted.get():
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxisrs", "equinox", "dataclasses"):
        frame = frame.f_back
        level = level + 1
    warnings.warn(_prefix.get() + message, InputWarning, stacklevel=level)


def expect(key: str, value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"{key} = {reprlib.repr(value)}: expected {kind.__name__}")
    return value


def as_flag(key: str, value: Any) -> Any:
    """True or False. NumPy's and JAX's booleans pass too, and a traced one stays traced."""
    if not isinstance(value, bool) and not (getattr(value, "dtype", None) == "bool" and value.shape == ()):
        raise InputError(f"{key} = {reprlib.repr(value)}: expected True or False")
    return value
