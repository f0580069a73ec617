"""`evaluate_batch`."""

import hashlib
import io
import warnings
from functools import partial

import jax
import numpy as np

from jaxisrs.batch.chunks import Evaluator, Outcome, fill
from jaxisrs.batch.points import Points, Vary, as_points, link_at, refuse_traced
from jaxisrs.batch.processes import ProcessGroup
from jaxisrs.errors import InputError, OwnModelError, ValidityWarning, expect, located, muted, warn_input
from jaxisrs.line.packing import pack
from jaxisrs.link import Link
from jaxisrs.link.numbers import Leaf, Numbers
from jaxisrs.link.ranges import check_usual
from jaxisrs.link.record import unchecked
from jaxisrs.nli.closed_form import ClosedForm
from jaxisrs.nli.model import AbstractNli
from jaxisrs.numerics.compiling import partition
from jaxisrs.snr.evaluation import Model, check_own_classes, runnable
from jaxisrs.snr.result import Result, messages_by_cause

_WEIGHTS_BYTES = 150e6  # for a prepared `Integral`, of which each device holds a copy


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
    arrays = {
        "pump_powers_mw": pump_powers_mw,
        "pump_wavelengths_nm": pump_wavelengths_nm,
        "launch_powers_dbm": launch_powers_dbm,
    }
    refuse_traced(link, arrays, values, nli, coherent, gap_db, droop)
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
    _warn_of_own_classes(link, model, points, vary, outcome)
    for cause, message in messages_by_cause(outcome.result).items():
        flagged = np.any(getattr(outcome.result.warnings, cause), axis=-1)
        warnings.warn(f"at {_share(flagged)}, {message}", ValidityWarning, stacklevel=2)
    return outcome.result


def shared_model(link: Link, model: Model, keeps_geometry: bool) -> Model:
    """The model that all points run, prepared once if they all have the link's channels, lengths and dispersion."""
    model = runnable(model)
    if not keeps_geometry:
        return model
    model.nli._fits(pack(link), throw=True)
    return unchecked(model, nli=model.nli._prepared_within(link, _WEIGHTS_BYTES))


def _warn_of_own_classes(link: Link, model: Model, points: Points, vary: Vary | None, outcome: Outcome) -> None:
    for first in np.flatnonzero(outcome.possible & ~outcome.result.converged)[:1]:
        try:
            with muted():
                check_own_classes(link_at(link, points.take(first), vary), model)
        except OwnModelError as error:
            warnings.warn(f"point {first} gives NaN: {error}", ValidityWarning, stacklevel=3)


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
