"""The one way to address a number in a link, for edits, designs, calibrations and batches."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxisrs.errors import InputError, located
from jaxisrs.link.curve import Curve
from jaxisrs.link.numbers import Leaf, Numbers, as_leaf, is_traced, read_only
from jaxisrs.link.ranges import Interval
from jaxisrs.link.record import Record, number_fields, unchecked

Where: TypeAlias = Callable[[Any], object]
T = TypeVar("T")

_EXAMPLE = "such as lambda link: link.spans[0].connector_in_db"


@dataclass(frozen=True)
class Address:
    """A `where` that can be compared, hashed and printed: the fields and indices that lead to a part."""

    steps: tuple[str | int, ...]

    def __call__(self, tree: object) -> Any:
        for step in self.steps:
            tree = _child(tree, step)
        return tree

    def __truediv__(self, step: str | int) -> "Address":
        return Address((*self.steps, step))

    def __str__(self) -> str:
        return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in self.steps).lstrip(".")

    @property
    def key(self) -> str:
        """The name of the field that it ends in."""
        return [step for step in self.steps if isinstance(step, str)][-1]

    @property
    def span(self) -> int | None:
        """The entry of `link.spans` that it lies in."""
        return int(self.steps[1]) if self.steps[0] == "spans" else None

    @property
    def amplifier(self) -> int | None:
        """Which of its span's amplifiers it lies in."""
        if self.steps[2:3] != ("amplifier",):
            return None
        return next((step for step in self.steps[3:4] if isinstance(step, int)), 0)

    @property
    def parent(self) -> "Address":
        return Address(self.steps[:-1])

    def leaf_in(self, tree: object) -> tuple["Address", tuple[int, ...]]:
        """The leaf that holds this number, and its index there."""
        if isinstance(self.parent(tree), Leaf):
            leaf, index = self.parent.leaf_in(tree)
            return leaf, (*index, int(self.steps[-1]))
        return self, ()

    def replaced(self, tree: T, value: object, check: bool = False) -> T:
        """`tree` with this part replaced. With `check`, each record on the way passes its constructor again."""
        if not self.steps:
            return value  # type: ignore[return-value]
        step = self.steps[0]
        return _with_child(tree, step, Address(self.steps[1:]).replaced(_child(tree, step), value, check), check)


@dataclass(frozen=True, eq=False)
class Parameter:
    """Numbers of a link that `optimize` may set, in `Design(variables=[…])`, or that `calibrate(fit=[…])` may fit.

    Args:
        where: A function that picks them from a link: any leaf, one entry of an array, or a whole part such as a
            network, which stands for all the numbers in it.
        low: The least value of each: one number, or an array of the leaf's shape.
        high: The greatest.
        sigma: For `calibrate`, the standard error of the values that the link has now, likewise.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=8)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
        >>> attenuator = ji.Parameter(lambda link: link.spans[0].connector_in_db, low=0, high=15)
        >>> best = ji.optimize(link, ji.Design(variables=[attenuator])).link
        >>> print(best.spans[0].connector_in_db.round())
        7.0
    """

    where: Where
    low: Numbers
    high: Numbers
    sigma: Numbers | None = None

    def __post_init__(self) -> None:
        if not callable(self.where):
            raise InputError(f"where = {reprlib.repr(self.where)}: expected a function, {_EXAMPLE}")
        low = as_leaf("low", self.low)
        high = as_leaf("high", self.high)
        if (low.ndim and high.ndim and low.shape != high.shape) or not np.all(low <= high):
            raise InputError(f"low = {reprlib.repr(self.low)}, high = {reprlib.repr(self.high)}: expected low ≤ high")
        sigma = as_leaf("sigma", 1.0 if self.sigma is None else self.sigma)
        if not np.all(np.isfinite(sigma) & (sigma > 0)):
            raise InputError(f"sigma = {reprlib.repr(self.sigma)}: expected a positive number")


def scalars_of(parameter: Parameter, link: object) -> list[Parameter]:
    """A parameter for each single number, whose `where` is its `Address` and whose other fields are floats."""
    scalars = []
    for address in _leaves_under(parameter.where, link):
        shape = np.shape(address(link))
        possible = _possible_range(address, link)
        given = {
            key: getattr(parameter, key) for key in ("low", "high", "sigma") if getattr(parameter, key) is not None
        }
        for key, value in given.items():
            if np.shape(value) not in ((), shape):
                raise InputError(f"{address} has shape {shape}, and its Parameter's {key} has shape {np.shape(value)}")
        for index in np.ndindex(shape):
            own = {key: float(np.broadcast_to(value, shape)[index]) for key, value in given.items()}
            own |= {key: float(np.clip(own[key], *possible)) for key in ("low", "high")}
            scalars.append(Parameter(Address((*address.steps, *index)), **own))
    return scalars


def _possible_range(address: Address, link: object) -> Interval:
    """That of the field that holds it, unless the field is a user's own."""
    field = address.leaf_in(link)[0]
    if isinstance(field.parent(link), Curve) and field.key == "value":
        field = field.parent
    owner = field.parent(link)
    declared = number_fields(type(owner)).get(field.key) if isinstance(owner, Record) else None
    return declared.range.possible if declared else (-np.inf, np.inf)


def address_of(where: Where, link: object) -> Address:
    """The address of the one part that `where` picks."""
    addresses = _addresses_of(where, link)
    if len(addresses) != 1:
        raise InputError(f"where picks {len(addresses)} parts: expected one, {_EXAMPLE}")
    return addresses[0]


class _Marker:
    """Stands in for a leaf while `where` runs. Indexing it picks an entry of the array."""

    def __init__(self, address: Address, shape: tuple[int, ...]) -> None:
        self.address = address
        self.shape = shape

    def __getitem__(self, index: object) -> object:
        first, *rest = index if isinstance(index, tuple) else (index,)
        chosen = np.arange(self.shape[0])[first]
        entries = [_Marker(self.address / int(each), self.shape[1:]) for each in np.ravel(chosen)]
        picked = [entry[tuple(rest)] if rest else entry for entry in entries]
        return picked if np.ndim(chosen) else picked[0]


def _addresses_of(where: Where, link: object) -> list[Address]:
    if isinstance(where, Address):
        return [where]
    marked, picked = _picked_by(where, link, marks_none=False)
    if picked is None:  # an optional field that is not set, which properties such as `all_sections` must see as None
        marked, picked = _picked_by(where, link, marks_none=True)
    return _located_in(marked, picked)


def _picked_by(where: Where, link: object, marks_none: bool) -> tuple[object, object]:
    marked = jax.tree.map_with_path(
        lambda path, leaf: _Marker(_address_at(path), np.shape(leaf)),
        link,
        is_leaf=lambda node: marks_none and node is None,
    )
    try:
        return marked, where(marked)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"where must only pick a part of the link, {_EXAMPLE}. It raised: {error}") from error


def _located_in(marked: object, picked: object) -> list[Address]:
    if isinstance(picked, _Marker):
        return [picked.address]
    for path, node in jax.tree.leaves_with_path(marked, is_leaf=lambda node: node is picked):
        if node is picked and path:
            return [_address_at(path)]
    if not isinstance(picked, list | tuple):
        raise InputError(f"where returned {type(picked).__name__}: expected a leaf or a part of the link, {_EXAMPLE}")
    return [address for each in picked for address in _located_in(marked, each)]


def _leaves_under(where: Where, link: object) -> list[Address]:
    leaves = []
    for address in _addresses_of(where, link):
        paths = [path for path, leaf in jax.tree.leaves_with_path(address(link)) if eqx.is_inexact_array_like(leaf)]
        if not paths:
            raise InputError(f"{address} holds no number of floating point: give it one to start from, such as 1.0")
        leaves += [Address(address.steps + _address_at(path).steps) for path in paths]
    return leaves


def _address_at(path: jax.tree_util.KeyPath) -> Address:
    return Address(tuple(getattr(key, "name", getattr(key, "idx", getattr(key, "key", ""))) for key in path))


def _child(node: Any, step: str | int) -> object:
    return getattr(node, step) if isinstance(step, str) and not isinstance(node, dict) else node[step]


def _with_child(node: Any, step: str | int, child: Any, check: bool) -> Any:
    if isinstance(node, Record) and isinstance(step, str):
        return node.replace(**{step: child}) if check else unchecked(node, **{step: child})
    if isinstance(node, Leaf):
        return _with_entry(node, int(step), child)
    if type(node) in (tuple, list):
        return type(node)(child if index == step else each for index, each in enumerate(node))
    return eqx.tree_at(lambda node: _child(node, step), node, child, is_leaf=lambda leaf: leaf is None)


def _with_entry(array: Leaf, index: int, entry: Numbers) -> Leaf:
    if is_traced(array, entry) or isinstance(array, jax.Array):
        return jnp.asarray(array).at[index].set(entry)
    changed = array.copy()
    with located(f"entry {index}"):
        changed[index] = as_leaf("value", entry)
    return read_only(changed)
