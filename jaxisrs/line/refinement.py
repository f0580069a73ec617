"""Checking a solve outside `jit`, and repeating it on a finer grid where it falls short."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.errors import InputError, SolveError
from jaxisrs.link.leaves import as_count
from jaxisrs.packing.packed import Line
from jaxisrs.packing.screening import refuse_impossible
from jaxisrs.raman.solver import MAX_ERROR_DB

NODE_COUNTS = (33, 65, 129, 257)
_NODE_RANGE = (9, 513)

Output = TypeVar("Output")


class Status:
    """Why there is, or is not, a result. A larger code is a more basic fault."""

    SOLVED, OVERFLOW, TOO_COARSE, STALLED, IMPOSSIBLE = range(5)


def status_of(possible: Bool[Array, ""], errors_db: Float[Array, " stages"], finite: Bool[Array, ""]) -> Array:
    error_db = jnp.max(errors_db)
    faults = [~possible, ~jnp.isfinite(error_db), error_db > MAX_ERROR_DB, ~finite]
    return jnp.select(faults, [Status.IMPOSSIBLE, Status.STALLED, Status.TOO_COARSE, Status.OVERFLOW], Status.SOLVED)


def known(value: Any) -> np.ndarray | None:
    """The value, unless it exists only when a compiled program runs. Under a bare `grad` it is known."""
    try:
        return np.asarray(jax.extend.core.concrete_or_error(None, value))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
        return None


def refine(
    line: Line,
    compute: Callable[[int], tuple[Output, Array]],
    nodes: int | None,
    throw: bool,
    node_counts: tuple[int, ...] = NODE_COUNTS,
) -> Output:
    """Call `compute` with each node count until its status is good, or is not known yet."""
    if nodes is not None and as_count("nodes", nodes, _NODE_RANGE[1]) < _NODE_RANGE[0]:
        raise InputError(f"nodes = {nodes}: expected at least {_NODE_RANGE[0]}")
    for count in node_counts if nodes is None else (nodes,):
        output, traced_status = compute(count)
        status = known(traced_status)
        if status is None or status not in (Status.TOO_COARSE, Status.STALLED):
            break
    if status is None or status == Status.SOLVED or not throw:
        return output
    if status == Status.IMPOSSIBLE:
        refuse_impossible(line)
        raise InputError("the link holds a number outside its possible range: build it outside `grad` to see which")
    if status == Status.OVERFLOW:
        raise SolveError(
            "a power or a noise left the range of floating point: check the losses and any fixed gain_db or output_dbm"
        )
    if status == Status.TOO_COARSE and nodes is not None:
        raise SolveError(f"nodes = {nodes} leaves an error above {MAX_ERROR_DB} dB in the Raman solution: raise it")
    raise SolveError(
        f"the Raman equations found no solution within {MAX_ERROR_DB} dB on {count} nodes: lower the pump or launch "
        "powers, and check any fixed gain_db"
    )
