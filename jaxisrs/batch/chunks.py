"""Evaluating any number of points in chunks of a few fixed shapes, on every local device."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int

from jaxisrs.errors import InputError, expect
from jaxisrs.line.packing import pack
from jaxisrs.line.status import NODE_COUNTS, is_possible
from jaxisrs.link import Link
from jaxisrs.link.numbers import Leaf
from jaxisrs.nli.model import LineModel
from jaxisrs.numerics.arrays import pick
from jaxisrs.numerics.compiling import combine, map_arrays, partition, quick_jit
from jaxisrs.raman.solver import MAX_ERROR_DB
from jaxisrs.snr.evaluation import Model, evaluate_with
from jaxisrs.snr.result import Result

Vary: TypeAlias = Callable[[Link, Any], Link]

_AXIS = "devices"
_ROWS_IN_TURN = 64
_ROWS_AT_ONCE = (16, 256, 4096)
_WORKING_BYTES = 2**30  # on each device
_BYTES_FOR_A_PAIR = 1_000  # of channels: a high guess, for a device that does not say what a program takes

# On a CPU, points go in groups that make larger matrix products, and still fit its cache.
_LARGEST_GROUP = 16
_PAIRS_IN_A_SPAN = 300_000
_PAIRS_IN_A_LINE = 5_000_000

# In float32, a coarser grid is tried first. It stands only where its error is near that of the rounding.
_COARSE_NODES = 17
_COARSE_ERROR_DB = 2e-4


class Points(NamedTuple):
    """Every leaf has a row for each point. A quantity that does not vary is a broadcast view, and takes no memory."""

    pump_powers_mw: Float[np.ndarray, "points pumps"]
    pump_wavelengths_nm: Float[np.ndarray, "points pumps"]
    launch_powers_dbm: Float[np.ndarray, "points channels"]
    values: Any = None

    @property
    def size(self) -> int:
        return len(self.launch_powers_dbm)

    def take(self, rows: int | slice | np.ndarray) -> "Points":
        return pick(self, rows)


def own_points(link: Link, count: int) -> Points:
    """The link as it is, `count` times."""
    pumps = [np.concatenate([getattr(span.pumps, key) for span in link.spans]) for key in ("power_mw", "wavelength_nm")]
    return Points(*(np.broadcast_to(row, (count, len(row))) for row in (*pumps, link.channels.power_dbm)))


def _without_own_wavelengths(link: Link, points: Points) -> Points:
    """With `None` for wavelengths that are all the link's own. Such points can share their Raman coupling."""
    are_own = np.array_equal(points.pump_wavelengths_nm, own_points(link, points.size).pump_wavelengths_nm)
    return points._replace(pump_wavelengths_nm=None) if are_own else points  # type: ignore[arg-type]


def link_at(link: Link, point: Points, vary: Vary | None = None) -> Link:
    """The link of one point."""
    link = link.with_pump_powers(point.pump_powers_mw).with_launch_powers(point.launch_powers_dbm)
    if point.pump_wavelengths_nm is not None:
        link = link.with_pump_wavelengths(point.pump_wavelengths_nm)
    return link if vary is None else expect("the result of vary", vary(link, point.values), Link)


class Outcome(NamedTuple):
    result: Result
    possible: Bool[Leaf, ""]
    fits_model: Bool[Leaf, ""]


class Evaluator:
    """Evaluates the points of one link, as `evaluate(throw=False)` would, one by one.

    A CPU takes a chunk's points in small groups, one after another. An accelerator takes them all at once.
    """

    def __init__(
        self, link: Link, model: Model, vary: Vary | None = None, nodes: int | None = None, at_once: bool | None = None
    ) -> None:
        """`model` is a `runnable` one."""
        devices = jax.local_devices()
        self._mesh = Mesh(np.array(devices), (_AXIS,))
        self._link = link
        self._nli: LineModel = model.nli
        self._packed = pack(link)
        everywhere = NamedSharding(self._mesh, PartitionSpec())
        shared = (link, model, vary)
        self._shared = map_arrays(lambda leaves: jax.device_put(jax.device_get(leaves), everywhere), shared)
        # The grids to try in turn, each with the most error at which it stands.
        self._grids = [(count, MAX_ERROR_DB) for count in (NODE_COUNTS if nodes is None else [int(nodes)])]
        if nodes is None and self._nli._is_span_by_span and not jax.config.values["jax_enable_x64"]:
            self._grids.insert(0, (_COARSE_NODES, _COARSE_ERROR_DB))
        self._at_once = devices[0].platform != "cpu" if at_once is None else at_once
        self._most_rows: dict[int, int] = {}

    @property
    def capacity(self) -> int:
        """How many points keep every device busy."""
        return self._mesh.size * (_ROWS_AT_ONCE[-1] if self._at_once else _ROWS_IN_TURN)

    def __call__(self, points: Points) -> Outcome:
        """The outcomes as NumPy arrays. The points whose solve fell short are repeated on finer grids."""
        outcome = self.allocate(points)
        points = _without_own_wavelengths(self._link, points)
        pending = np.arange(points.size)
        for nodes, most_error_db in self._grids:
            for rows, part in self._chunks(points, pending, nodes):
                if not part.fits_model.all():
                    raise InputError("vary changes what this Integral was prepared for: use Integral() unprepared")
                fill(outcome, rows, part)
            stands = outcome.result.solver_error_db[pending] <= most_error_db
            pending = pending[outcome.possible[pending] & ~stands]
        return outcome

    def allocate(self, points: Points) -> Outcome:
        """Room for the outcomes of these points."""
        point = _like_one(_without_own_wavelengths(self._link, points))
        one = jax.eval_shape(partial(_outcome, *self._shared, self._grids[0][0]), point)
        return jax.tree.map(lambda leaf: np.empty((points.size, *leaf.shape), leaf.dtype), one)

    def _chunks(
        self, points: Points, pending: Int[np.ndarray, " pending"], nodes: int
    ) -> Iterator[tuple[np.ndarray, Outcome]]:
        while len(pending):
            depth = self._depth(points, nodes, len(pending))
            group = depth if self._at_once else self._group_size(nodes)
            # Points go to the devices in turn, so that a short chunk still reaches every device.
            order = np.arange(depth * self._mesh.size).reshape(depth, -1).T.ravel()
            wanted = order < len(pending)
            rows = pending[np.minimum(order, len(pending) - 1)]
            part = evaluate_chunk(*self._shared, nodes, points.take(rows), wanted, self._mesh, group)
            yield rows[wanted], jax.tree.map(partial(np.compress, wanted, axis=0), jax.device_get(part))
            pending = pending[len(order) :]

    def _depth(self, points: Points, nodes: int, count: int) -> int:
        """The rows on each device. Taken in turn, padding costs nothing, so one shape serves every batch."""
        if not self._at_once:
            return _ROWS_IN_TURN
        if nodes not in self._most_rows:
            self._most_rows[nodes] = _power_of_two_within(_WORKING_BYTES / self._point_bytes(points, nodes))
        enough = next((rows for rows in _ROWS_AT_ONCE if rows * self._mesh.size >= count), _ROWS_AT_ONCE[-1])
        return min(enough, self._most_rows[nodes])

    def _point_bytes(self, points: Points, nodes: int) -> int:
        program = jax.jit(partial(_outcome, *self._shared, nodes)).lower(_like_one(points)).compile()
        memory: Any = program.memory_analysis()
        if memory is not None:
            return memory.temp_size_in_bytes + memory.output_size_in_bytes
        pairs = self._packed.pair_count * self._nli._relative_memory(self._packed)
        return int(_BYTES_FOR_A_PAIR * pairs) * max(1, nodes // NODE_COUNTS[0])

    def _group_size(self, nodes: int) -> int:
        """Few points need a finer grid, and each its own number of iterations. `Egn` fills the cache on its own."""
        if nodes > NODE_COUNTS[0] or not self._nli._is_span_by_span:
            return 1
        room = min(_PAIRS_IN_A_SPAN / self._packed.channels.count**2, _PAIRS_IN_A_LINE / self._packed.pair_count)
        return min(_LARGEST_GROUP, _power_of_two_within(room / self._nli._relative_memory(self._packed)))


def _power_of_two_within(limit: float) -> int:
    return 2 ** int(np.log2(max(limit, 1)))


def fill(whole: Outcome, rows: slice | np.ndarray, part: object) -> None:
    """Set some rows of every array in a pytree."""
    for array, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        array[rows] = values


@quick_jit
def evaluate_chunk(
    link: Link,
    model: Model,
    vary: Vary | None,
    nodes: int,
    points: Points,
    wanted: Bool[Leaf, " points"],
    mesh: Mesh,
    group: int,
) -> Outcome:
    """Each device takes `group` rows at a time, and exchanges nothing. Rows that are not `wanted` are padding."""
    numbers, static = partition((link, model, vary))

    def on_device(numbers: list[Array], points: Points, wanted: Bool[Array, " rows"]) -> Outcome:
        link, model, vary = combine(numbers, static)
        outcome = partial(_outcome, link, model, vary, nodes)

        def outcomes(points: Points) -> Outcome:
            if group == 1:
                return jax.tree.map(lambda leaf: leaf[None], outcome(pick(points, 0)))
            return jax.vmap(outcome)(points)

        def blanks(points: Points) -> Outcome:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(outcomes, points))

        if group == len(wanted):
            return outcomes(points)
        groups = jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // group, group, *leaf.shape[1:]), (wanted, points))
        found = jax.lax.map(lambda each: jax.lax.cond(jnp.any(each[0]), outcomes, blanks, each[1]), groups)
        return jax.tree.map(lambda leaf: leaf.reshape(len(wanted), *leaf.shape[2:]), found)

    shared = PartitionSpec()
    split = PartitionSpec(_AXIS)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(shared, split, split), out_specs=split, check_vma=False)
    return sharded(numbers, points, jnp.asarray(wanted))


@quick_jit
def _outcome(link: Link, model: Model, vary: Vary | None, nodes: int, point: Points) -> Outcome:
    link = link_at(link, point, vary)
    packed = pack(link)
    possible = is_possible(packed)
    return Outcome(evaluate_with(link, model, nodes=nodes), possible, ~possible | model.nli._fits(packed, throw=False))


def _like_one(points: Points) -> Points:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), points)
