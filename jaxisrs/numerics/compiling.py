"""`jax.jit` with a shorter first call: by compiler options, and by a store of compiled programs if there is one.

Inside a caller's own `jit`, neither can apply.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache, partial, wraps
from types import CodeType, FunctionType
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.extend
import numpy as np
from jax.stages import Compiled, Lowered, Wrapped
from jax.tree_util import PyTreeDef

from jaxisrs.errors import InputError
from jaxisrs.numerics.arrays import standard_promotion

Options: TypeAlias = tuple[tuple[str, Any], ...]
T = TypeVar("T")
Function = TypeVar("Function", bound=Callable)

_NUMBERS = (np.ndarray, jax.Array, np.generic, float, jax.ShapeDtypeStruct)
# XLA's older code generator for CPUs compiles these programs in 60 % of the time, and they run as fast.
_OLDER_GENERATOR = (("xla_cpu_use_fusion_emitters", False),)
_IDLE_SETTINGS = ("cache", "log")  # words in the names of JAX's settings that change no program

_options: ContextVar[Options] = ContextVar("options", default=_OLDER_GENERATOR)
_before_compiling: ContextVar[Callable[[], object]] = ContextVar("before_compiling", default=lambda: None)


class ProgramStore(Protocol):
    def program(self, identity: Hashable, lower: Callable[[str], Lowered]) -> Compiled | None:
        """The program with this identity, stored or newly compiled, or `None` if it is not one to keep.

        `lower` takes the name that the program is to have.
        """


_store: ProgramStore | None = None
_loaded: dict[Hashable, Compiled | None] = {}
_MOST_LOADED = 24  # each takes memory maps, and `jax.clear_caches` cannot reach these


def use_store(store: ProgramStore | None) -> None:
    global _store
    _store = store
    _loaded.clear()


class Static(NamedTuple):
    """All of a pytree but its numbers."""

    structure: PyTreeDef
    leaves: tuple[Hashable, ...]  # with `None` for each number
    methods: tuple[CodeType, ...]  # of users' classes, which a notebook can edit in place


def partition(tree: object) -> tuple[list[Any], Static]:
    """Arrays and floats, and the rest. Equinox's `partition` would take many times as long."""
    kinds: dict[type, None] = {}
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: bool(kinds.setdefault(type(node))))
    others = tuple(None if isinstance(leaf, _NUMBERS) else leaf for leaf in leaves)
    static = Static(structure, others, tuple(code for kind in kinds for code in _own_methods(kind)))
    try:
        hash(static)
    except TypeError as error:
        names = ", ".join(kind.__name__ for kind in kinds if _own_methods(kind))
        raise InputError(f"each field of {names} must hold arrays, or else something hashable: {error}") from None
    return [leaf for leaf in leaves if isinstance(leaf, _NUMBERS)], static


def combine(numbers: Sequence[object], static: Static) -> Any:
    remaining = iter(numbers)
    return static.structure.unflatten(next(remaining) if leaf is None else leaf for leaf in static.leaves)


def map_arrays(change: Callable[[list[Any]], Sequence[object]], tree: T) -> T:
    """Change all of a pytree's numbers at once, as by `jax.device_put`. A user's class may hold other leaves too."""
    numbers, static = partition(tree)
    return combine(change(numbers), static)


def _own_methods(kind: type) -> list[CodeType]:
    if not _is_users_module(kind):
        return []
    members = (member for base in kind.__mro__ if _is_users_module(base) for member in vars(base).values())
    return [member.__code__ for member in members if isinstance(member, FunctionType)]


@lru_cache(256)
def _is_users_module(kind: type) -> bool:
    return issubclass(kind, eqx.Module) and kind.__module__.partition(".")[0] not in ("jaxisrs", "equinox")


def quick_jit(function: Function) -> Function:
    """Compile a function of positional arguments. Arrays and floats in them are traced, and all else is static.

    Inside a larger program it is only traced, once for each shape. Other programs then reuse that, and its derivative.
    """
    # A closure may hold anything, so only the package's plain functions are stored.
    name = f"{function.__module__}.{function.__qualname__}"
    is_storable = name.startswith("jaxisrs.") and "<" not in name

    def of_parts(static: Static, numbers: list[object]) -> object:
        return function(*combine(numbers, static))

    of_parts.__name__ = function.__name__
    jitted = cache(partial(_jit, of_parts))

    def lower(options: Options, static: Static, numbers: list[object], program_name: str) -> Lowered:
        def renamed(static: Static, numbers: list[object]) -> object:
            return jitted(())(static, numbers)  # which keeps the trace for other uses

        renamed.__name__ = program_name
        lowered = _jit(renamed, options).lower(static, numbers)
        _before_compiling.get()()
        return lowered

    @wraps(function)
    @standard_promotion()
    def call(*args: object) -> object:
        numbers, static = partition(args)
        if is_staging(numbers):
            return jitted(())(static, numbers)
        options = _options.get() if jax.default_backend() == "cpu" else ()
        program = None
        if is_storable and _store is not None and _suit_a_stored_program(numbers):
            identity = (name, static, _types(numbers), options, _settings())
            program = _stored(_store, identity, partial(lower, options, static, numbers))
        _before_compiling.get()()
        return program(numbers) if program else jitted(options)(static, numbers)

    return cast(Function, call)


def _jit(function: Callable, options: Options) -> Wrapped:
    return jax.jit(function, static_argnums=0, compiler_options=dict(filter(_is_known, options)))


def is_staging(leaves: Sequence[object]) -> bool:
    """Whether a transformation is under way. Under `jit` and `vmap`, that holds even where all leaves are known."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or not _is_at_top_level()


def _is_at_top_level() -> bool:
    now = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return now == jax.extend.core.get_opaque_trace_state()


@contextmanager
def optimization_level(level: int | None) -> Iterator[None]:
    """LLVM's, for programs on a CPU. `None` is its usual one.

    At 0 they compile three times as fast, and run a third as fast. At 1 only `Egn` runs as fast as ever.
    """
    lighter = (("xla_backend_optimization_level", level), ("xla_llvm_disable_expensive_passes", True))
    is_usual = level is None or (level > 0 and jax.config.values["jax_disable_most_optimizations"])
    with _setting(_options, _OLDER_GENERATOR if is_usual else _OLDER_GENERATOR + lighter):
        yield


def while_compiling(start: Callable[[], object]) -> AbstractContextManager[None]:
    """Call `start` before each program compiles or runs, and if possible after its tracing, which needs Python."""
    return _setting(_before_compiling, start)


@contextmanager
def _setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _stored(store: ProgramStore, identity: Hashable, lower: Callable[[str], Lowered]) -> Compiled | None:
    program = _loaded.pop(identity) if identity in _loaded else store.program(identity, lower)
    _loaded[identity] = program  # last, as the one most lately used
    for oldest in list(_loaded)[:-_MOST_LOADED]:
        _loaded.pop(oldest, None)
    return program


def _suit_a_stored_program(leaves: Sequence[object]) -> bool:
    """A stored program runs on the first device, and cannot be debugged."""
    first = {jax.local_devices()[0]}
    settings = jax.config.values
    special = any(
        settings[key] for key in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device")
    )
    elsewhere = any(isinstance(leaf, jax.Array) and leaf.devices() != first for leaf in leaves)
    return settings["jax_enable_compilation_cache"] and not special and not elsewhere


def _types(leaves: Sequence[object]) -> tuple[Hashable, ...]:
    return tuple((aval.shape, str(aval.dtype), aval.weak_type) for aval in map(jax.typeof, leaves))


def _settings() -> str:
    values = jax.config.values
    return repr([values[key] for key in _bearing_settings(tuple(values))])


@cache
def _bearing_settings(keys: tuple[str, ...]) -> list[str]:
    return sorted(key for key in keys if not set(key.split("_")) & set(_IDLE_SETTINGS))


@cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
