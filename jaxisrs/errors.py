"""Errors and warnings, and saying where in the input they arose."""

import inspect
import reprlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

_prefix: ContextVar[str] = ContextVar("prefix", default="")
_muted: ContextVar[bool] = ContextVar("muted", default=False)


class InputError(ValueError):
    """Bad input. The message names the key and the value, and the file if there is one.

    Examples:
        >>> try:
        ...     ji.Span("ssmf", 80_000, amplifier=ji.Amplifier(5))
        ... except ji.InputError as error:
        ...     print(error)
        length_km = 80000: must lie between 0.001 and 500. If it is in m, write 80.
    """


class SolveError(RuntimeError):
    """No solution was found, or none that passed its checks.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> runaway = ji.Link(channels, ji.Span("ssmf", 80, repeat=10, amplifier=ji.Amplifier(5, gain_db=35)))
        >>> try:
        ...     ji.evaluate(runaway, nodes=33)
        ... except ji.SolveError as error:
        ...     print(str(error)[:37])
        the Raman equations found no solution
    """


class OwnModelError(InputError, SolveError):
    """A user's own class returned numbers that cannot be used."""


class InputWarning(UserWarning):
    """Input that is possible but unusual, or that was partly skipped.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=ji.InputWarning):
        ...     faint = ji.Pumps(1450, power_mw=0.3, direction="backward")
    """


class ValidityWarning(UserWarning):
    """A result near or past the edge of a model's validity.

    Examples:
        >>> import warnings
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5, max_output_dbm=7)))
        >>> with warnings.catch_warnings(action="ignore", category=ji.ValidityWarning):
        ...     print(len(ji.evaluate(link).warning_messages()))
        1
    """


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


def expect(key: str, value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{key} = {reprlib.repr(value)}: expected {kind.__name__}")
    return value


def as_flag(key: str, value: Any) -> Any:
    """True or False. NumPy's and JAX's booleans pass too, and a traced one stays traced."""
    if not isinstance(value, bool) and not (getattr(value, "dtype", None) == "bool" and value.shape == ()):
        raise InputError(f"{key} = {reprlib.repr(value)}: expected True or False")
    return value
