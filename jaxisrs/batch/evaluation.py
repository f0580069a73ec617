"""`evaluate_batch`, and sharing a batch among the processes of `jax.distributed`.

The points are independent, so the processes pass only finished rows, through the coordinator's key-value store. That
needs no collectives, no further ports and no shared disk, and it lets unlike machines work together.
"""

import hashlib
import io
import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxisrs.batch.chunks import Evaluator, Outcome, Points, Vary, fill, link_at, own_points
from jaxisrs.errors import InputError, OwnModelError, SolveError, ValidityWarning, expect, located, muted, warn_input
from jaxisrs.line.packing import pack
from jaxisrs.link import Link
from jaxisrs.link.numbers import Leaf, Numbers, is_traced
from jaxisrs.link.ranges import check_usual
from jaxisrs.link.record import unchecked
from jaxisrs.nli.closed_form import ClosedForm
from jaxisrs.nli.model import AbstractNli
from jaxisrs.numerics.compiling import partition
from jaxisrs.snr.evaluation import Model, check_own_classes, runnable
from jaxisrs.snr.result import Result, messages_by_cause

_WEIGHTS_BYTES = 150e6  # for a prepared `Integral`, of which each device holds a copy
_FOREVER_MS = 2**31 - 1  # the coordinator's heartbeat ends the wait for a process that has died
_PIECE_BYTES = 2**21
_exchanges = itertools.count(1)

Output = TypeVar("Output")


def evaluate_batch(
    link: Link,
    *,
    pump_powers_mw: Numbers | None = None,
    pump_wavelengths_nm: Numbers | None = None,
    launch_powers_dbm: Numbers | None = None,
    vary: Vary | None = None,
    values: object = None,
    nli: AbstractNli | str = ClosedForm(),  # noqa: B008 (immutable)
    coherent: bool = True,
    gap_db: float = 0.0,
    nodes: int | None = None,
    distributed: bool = False,
    droop: bool = False,
) -> Result:
    """Evaluate many variants of a link, in chunks of bounded memory, on every local device.

    Each point gets the result that `evaluate` would give it. One that is impossible, or has no solution, gets NaN and
    `converged == False`. This is not for use under `jit`, `vmap` or `grad`.

    Args:
        link: The `Link`, which supplies whatever does not vary.
        pump_powers_mw: Shape (points, pumps), in the order of `link.pump_powers_mw`.
        pump_wavelengths_nm: Shape (points, pumps).
        launch_powers_dbm: Shape (points, channels). In these three, shape (points,) or (points, 1) gives all pumps or
            channels one value.
        vary: To vary anything else: a pure function `(link, value) -> link`, which is traced as by `jax.jit`. It gets
            the link with the point's powers and wavelengths, and the point's row of `values`.
        values: An array, or a dict or tuple of arrays, with a row for each point.
        nli: As in `evaluate`. Without `vary`, an `Integral()` is prepared once for all points.
        coherent: As in `evaluate`.
        gap_db: As in `evaluate`.
        nodes: The number of solver nodes along a span. `None` refines the points that need it.
        distributed: Whether to share the points among the processes of `jax.distributed`. Each must make the same
            call, and each gets the whole result.
        droop: As in `evaluate`.

    Returns:
        A `Result` of NumPy arrays, each with a leading axis of points.

    Raises:
        InputError: For arrays of the wrong shape, or a prepared `Integral` that does not fit.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
        >>> results = ji.evaluate_batch(link, launch_powers_dbm=[-4, 1, 4])
        >>> results.snr_db.shape, int(results.throughput_tbps.argmax())
        ((3, 8), 1)
    """
    arrays = dict(zip(Points._fields[:3], (pump_powers_mw, pump_wavelengths_nm, launch_powers_dbm), strict=True))
    if is_traced(link, arrays, values, nli, coherent, gap_db, droop):
        raise InputError("evaluate_batch does not work under jit, vmap or grad: there, use jax.vmap over evaluate")
    if (vary is None) != (values is None) or not (vary is None or callable(vary)):
        raise InputError("vary and values go together: a function (link, value) -> link, and a value for each point")
    points = as_points(expect("link", link, Link), arrays, values)
    processes = ProcessGroup(distributed)
    model = Model(nli, coherent, gap_db, droop)
    evaluator = Evaluator(link, shared_model(link, model, keeps_geometry=vary is None), vary, nodes)
    if processes.size == 1:
        outcome = evaluator(points)
    else:
        processes.check_same(_digest(link, points, runnable(model), np.array(nodes or 0)))
        outcome = _evaluate_together(processes, evaluator, points)
    if pump_powers_mw is not None:  # watts for milliwatts are possible, and so would pass unmarked
        with located("the largest of pump_powers_mw"):
            check_usual("power_mw", float(np.max(points.pump_powers_mw[outcome.possible], initial=0)))
    if len(impossible := np.flatnonzero(~outcome.possible)):
        reason = why_impossible(link, points.take(impossible[0]), vary)
        warn_input(f"{_share(~outcome.possible)} are impossible, and give NaN. Point {impossible[0]}: {reason}")
    for first in np.flatnonzero(outcome.possible & ~outcome.result.converged)[:1]:
        try:
            with muted():
                check_own_classes(link_at(link, points.take(first), vary), model)
        except OwnModelError as error:
            warnings.warn(f"point {first} gives NaN: {error}", ValidityWarning, stacklevel=2)
    for cause, message in messages_by_cause(outcome.result).items():
        flagged = np.any(getattr(outcome.result.warnings, cause), axis=-1)
        warnings.warn(f"at {_share(flagged)}, {message}", ValidityWarning, stacklevel=2)
    return outcome.result


def as_points(link: Link, arrays: dict[str, Numbers | None], values: object = None) -> Points:
    """Check the arguments of `evaluate_batch`. `arrays` holds fields of `Points`, and `None` for the link's own."""
    own = own_points(link, 1)._asdict()
    given = {key: _as_rows(key, rows, own[key].shape[1]) for key, rows in arrays.items() if rows is not None}
    as_array = partial(_as_array, "values")
    values = jax.tree.map(as_array, values, is_leaf=lambda node: isinstance(node, list) or hasattr(node, "__array__"))
    counts = [(key, len(leaf)) for key, rows in (given | {"values": values}).items() for leaf in jax.tree.leaves(rows)]
    if not counts:
        raise InputError(f"a batch needs points: give {', '.join(arrays)}, or vary with values")
    (first, count), *others = counts
    for key, other in others:
        if other != count:
            raise InputError(f"{first} has {count:,} points and {key} has {other:,}: give each a row for every point")
    return own_points(link, count)._replace(**given, values=values)


def _as_array(key: str, value: object) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{key} has rows of unlike lengths") from None
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise InputError(f"{key}: expected an array of numbers, with a row for each point")
    return array


def _as_rows(key: str, value: object, width: int) -> Float[np.ndarray, "points width"]:
    array = _as_array(key, value)
    things = "channels" if key == "launch_powers_dbm" else "pumps"
    if not width:
        raise InputError(f"{key} is given, but the link has no pumps")
    if array.dtype == bool:
        raise InputError(f"{key}: expected numbers, not True and False")
    if array.shape == (width,) and width > 1:
        raise InputError(
            f"{key} has shape {array.shape}, and the link has {width} {things}: "
            f"give shape (1, {width}) for one point, or ({width}, 1) for {width} points"
        )
    if array.shape[1:] not in ((), (1,), (width,)):
        raise InputError(f"{key} has shape {array.shape}: expected (points, {width}), for the link's {width} {things}")
    rows = array.astype(float, copy=False)
    return np.broadcast_to(rows if rows.ndim == 2 else rows[:, None], (len(rows), width))


def shared_model(link: Link, model: Model, keeps_geometry: bool) -> Model:
    """The model that all points run, prepared once if they all have the link's channels, lengths and dispersion."""
    model = runnable(model)
    if not keeps_geometry:
        return model
    model.nli._fits(pack(link), throw=True)
    return unchecked(model, nli=model.nli._prepared_within(link, _WEIGHTS_BYTES))


class ProcessGroup:
    """This process alone, or all those of `jax.distributed`. Each must make the same calls, in the same order."""

    def __init__(self, distributed: bool) -> None:
        if distributed and not jax.distributed.is_initialized():
            raise InputError("distributed = True: call jax.distributed.initialize first")
        self.index: int = jax.process_index() if distributed else 0
        self.size: int = jax.process_count() if distributed else 1
        self.is_first = self.index == 0

    def gather(self, work: Callable[[], bytes | None], *, to_all: bool = True) -> list[bytes]:
        """What `work` returns in each process, here or else only in the first. An `InputError` in one ends them all."""
        if self.size == 1:
            return [work() or b""]
        from jax._src.distributed import global_state  # JAX gives the store no public name

        store: Any = global_state.client
        exchange = next(_exchanges)
        folder = f"jaxisrs/{exchange}"
        try:
            data = work() or b""
        except InputError as error:
            store.key_value_set_bytes(f"{folder}/errors/{self.index}", f"process {self.index}: {error}".encode())
        else:
            starts = range(0, len(data), _PIECE_BYTES)
            for piece, start in enumerate(starts):
                store.key_value_set_bytes(f"{folder}/{self.index}/{piece}", data[start : start + _PIECE_BYTES])
            store.key_value_set_bytes(f"{folder}/{self.index}/count", b"%d" % len(starts))
        try:
            store.wait_at_barrier(folder, _FOREVER_MS)
        except jax.errors.JaxRuntimeError:
            raise SolveError("another process of the batch has stopped: start them all again") from None
        if self.is_first:
            store.key_value_delete(f"jaxisrs/{exchange - 1}/")
        if errors := store.key_value_dir_get_bytes(f"{folder}/errors"):
            raise InputError(min(errors)[1].decode())
        return [_fetch(store, f"{folder}/{index}") for index in range(self.size)] if to_all or self.is_first else []

    def each(self, work: Callable[[], Output]) -> Output:
        """What `work` returns in this process, once it has succeeded in all."""
        outputs: list[Output] = []
        self.gather(lambda: outputs.append(work()), to_all=False)
        return outputs[0]

    def check_same(self, digest: str) -> None:
        """Refuse to go on unless every process has this digest of its input."""
        digests = self.gather(digest.encode)
        if other := next((index for index, each in enumerate(digests) if each != digests[0]), None):
            raise InputError(f"process {other} has other input than process 0: give them all the same")

    def rounds(self, points: range, capacity: int) -> Iterator[list[range]]:
        """Each round's points, as a share for each process in proportion to its `capacity`."""
        ends = [0, *itertools.accumulate(map(int, self.gather(lambda: b"%d" % capacity)))]
        for start in points[:: ends[-1]]:
            edges = [start + end * min(ends[-1], points.stop - start) // ends[-1] for end in ends]
            yield [range(*pair) for pair in itertools.pairwise(edges)]


def _fetch(store: Any, folder: str) -> bytes:
    count = int(store.blocking_key_value_get_bytes(f"{folder}/count", _FOREVER_MS))
    return b"".join(store.blocking_key_value_get_bytes(f"{folder}/{piece}", _FOREVER_MS) for piece in range(count))


def _evaluate_together(processes: ProcessGroup, evaluator: Evaluator, points: Points) -> Outcome:
    whole = evaluator.allocate(points)

    def encoded(share: range) -> bytes:
        outcome = evaluator(points.take(slice(share.start, share.stop)))
        np.savez(buffer := io.BytesIO(), *jax.tree.leaves(outcome))
        return buffer.getvalue()

    for shares in processes.rounds(range(points.size), evaluator.capacity):
        for share, data in zip(shares, processes.gather(partial(encoded, shares[processes.index])), strict=True):
            fill(whole, slice(share.start, share.stop), list(np.load(io.BytesIO(data)).values()))
    return whole


def _digest(*inputs: object) -> str:
    """Of numbers in float32, since unlike machines may round the last bit of a float64 differently."""
    leaves, static = partition(inputs)
    digest = hashlib.sha256(f"{static.structure} {jax.config.values['jax_enable_x64']}".encode())
    for leaf in leaves:
        digest.update(np.asarray(leaf, np.float32).tobytes())
    return digest.hexdigest()


def why_impossible(link: Link, point: Points, vary: Vary | None = None) -> str:
    try:
        with muted():
            link_at(link, point, vary)
    except InputError as error:
        return str(error)
    return "a number lies outside its possible range"


def _share(flags: Leaf) -> str:
    return f"{np.count_nonzero(flags):,} of {len(flags):,} points"
