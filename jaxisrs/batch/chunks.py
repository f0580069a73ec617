"""Evaluating any number of points in chunks of a few fixed shapes, on every local device."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int

from jaxisrs.batch.points import Points, Vary, link_at, without_own_wavelengths
from jaxisrs.errors import InputError
from jaxisrs.line.packing import pack
from jaxisrs.line.status import NODE_COUNTS, is_possible
from jaxisrs.link import Link
from jaxisrs.link.numbers import Leaf
from jaxisrs.link.stacking import Line
from jaxisrs.nli.integral import Integral, check_prepared
from jaxisrs.nli.model import NliModel, SpanModel
from jaxisrs.numerics.arrays import pick
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.raman.solver import MAX_ERROR_DB
from jaxisrs.snr.evaluation import evaluate
from jaxisrs.snr.result import Result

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


class Task(NamedTuple):
    """What all the points of a batch share."""

    link: Link
    nli: NliModel
    coherent: Any
    gap_db: Any
    droop: Any = False


class Outcome(NamedTuple):
    result: Result
    possible: Bool[Leaf, ""]
    fits_model: Bool[Leaf, ""]


class Evaluator:
    """Evaluates the points of one task, as `evaluate(throw=False)` would, one by one.

    A CPU takes a chunk's points in small groups, one after another. An accelerator takes them all at once.
    """

    def __init__(
        self, task: Task, vary: Vary | None = None, nodes: int | None = None, *, at_once: bool | None = None
    ) -> None:
        devices = jax.local_devices()
        self._mesh = Mesh(np.array(devices), (_AXIS,))
        self._vary = vary
        self._task = jax.device_put(jax.tree.map(np.asarray, task), NamedSharding(self._mesh, PartitionSpec()))
        self._link = task.link
        self._line = pack(task.link)
        self._lag_factor = _lag_factor(task.nli, self._line)
        self._attempts = _attempts(task.nli) if nodes is None else [_Attempt(nodes)]
        self._at_once = devices[0].platform != "cpu" if at_once is None else at_once
        self._most_rows: dict[int, int] = {}

    @property
    def appetite(self) -> int:
        """How many points keep every device busy."""
        return self._mesh.size * (_ROWS_AT_ONCE[-1] if self._at_once else _ROWS_IN_TURN)

    def __call__(self, points: Points) -> Outcome:
        """The outcomes as NumPy arrays. The points whose solve fell short are repeated on finer grids."""
        outcome = self.allocate(points)
        points = without_own_wavelengths(self._link, points)
        pending = np.arange(points.size)
        for nodes, most_error_db in self._attempts:
            for rows, part in self._chunks(points, pending, nodes):
                if not part.fits_model.all():
                    raise InputError("vary changes what this Integral was prepared for: use Integral() unprepared")
                fill(outcome, rows, part)
            stands = outcome.result.solver_error_db[pending] <= most_error_db
            pending = pending[outcome.possible[pending] & ~stands]
        return outcome

    def allocate(self, points: Points) -> Outcome:
        """Room for the outcomes of these points."""
        point = _like_one(without_own_wavelengths(self._link, points))
        one = _outcome.eval_shape(self._task, point, self._vary, self._attempts[0].nodes)
        return jax.tree.map(lambda leaf: np.empty((points.size, *leaf.shape), leaf.dtype), one)

    def _chunks(
        self, points: Points, pending: Int[np.ndarray, " pending"], nodes: int
    ) -> Iterator[tuple[np.ndarray, Outcome]]:
        while len(pending):
            depth = self._depth(points, nodes, len(pending))
            group = depth if self._at_once else self._group_size(nodes)
            # Points are dealt like cards, so that a short chunk still reaches every device.
            dealt = np.arange(depth * self._mesh.size).reshape(depth, -1).T.ravel()
            wanted = dealt < len(pending)
            rows = pending[np.minimum(dealt, len(pending) - 1)]
            part = evaluate_chunk(self._task, points.take(rows), wanted, self._vary, nodes, self._mesh, group)
            yield rows[wanted], jax.tree.map(partial(np.compress, wanted, axis=0), jax.device_get(part))
            pending = pending[len(dealt) :]

    def _depth(self, points: Points, nodes: int, count: int) -> int:
        """The rows on each device. Taken in turn, padding costs nothing, so one shape serves every batch."""
        if not self._at_once:
            return _ROWS_IN_TURN
        if nodes not in self._most_rows:
            self._most_rows[nodes] = _power_of_two_within(_WORKING_BYTES / self._point_bytes(points, nodes))
        enough = next((rows for rows in _ROWS_AT_ONCE if rows * self._mesh.size >= count), _ROWS_AT_ONCE[-1])
        return min(enough, self._most_rows[nodes])

    def _point_bytes(self, points: Points, nodes: int) -> int:
        memory: Any = _outcome.lower(self._task, _like_one(points), self._vary, nodes).compile().memory_analysis()
        if memory is not None:
            return memory.temp_size_in_bytes + memory.output_size_in_bytes
        return int(_BYTES_FOR_A_PAIR * self._line.pair_count * self._lag_factor) * max(1, nodes // NODE_COUNTS[0])

    def _group_size(self, nodes: int) -> int:
        """Few points need a finer grid, and each its own number of iterations. `Egn` fills the cache on its own."""
        if nodes > NODE_COUNTS[0] or not isinstance(self._task.nli, SpanModel):
            return 1
        room = min(_PAIRS_IN_A_SPAN / self._line.channels.count**2, _PAIRS_IN_A_LINE / self._line.pair_count)
        return min(_LARGEST_GROUP, _power_of_two_within(room / self._lag_factor))


class _Attempt(NamedTuple):
    nodes: int
    most_error_db: float = MAX_ERROR_DB


def _attempts(nli: NliModel) -> list[_Attempt]:
    usual = [_Attempt(nodes) for nodes in NODE_COUNTS]
    if jax.config.values["jax_enable_x64"] or not isinstance(nli, SpanModel):
        return usual
    return [_Attempt(_COARSE_NODES, _COARSE_ERROR_DB), *usual]


def _lag_factor(nli: NliModel, line: Line) -> float:
    """How many times more an unprepared `Integral` holds for a pair of channels than on a smooth span."""
    if not isinstance(nli, Integral) or nli._prepared is not None:
        return 1
    return max(1, nli._lag_count(line.has_pieces, line.has_sections) / Integral()._lag_count(False, False))


def _power_of_two_within(limit: float) -> int:
    return 2 ** int(np.log2(max(limit, 1)))


def fill(whole: Any, rows: Any, part: Any) -> None:
    """Set some rows of every array in a pytree."""
    for array, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        array[rows] = values


@partial(quick_jit, static_argnums=(3, 4, 5, 6))
def evaluate_chunk(
    task: Task, points: Points, wanted: Bool[Array, " points"], vary: Vary | None, nodes: int, mesh: Mesh, group: int
) -> Outcome:
    """Each device takes `group` rows at a time, and exchanges nothing. Rows that are not `wanted` are padding."""

    def on_device(task: Task, points: Points, wanted: Bool[Array, " rows"]) -> Outcome:
        def outcome(point: Points) -> Outcome:
            return _outcome(task, point, vary, nodes)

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
    return sharded(task, points, wanted)


@partial(jax.jit, static_argnums=(2, 3))
def _outcome(task: Task, point: Points, vary: Vary | None, nodes: int) -> Outcome:
    link = link_at(task.link, point, vary)
    result = evaluate(
        link, nli=task.nli, coherent=task.coherent, gap_db=task.gap_db, droop=task.droop, throw=False, nodes=nodes
    )
    line = pack(link)
    possible = is_possible(line)
    return Outcome(result, possible, ~possible | check_prepared(task.nli, line, throw=False))


def _like_one(points: Points) -> Points:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), points)
