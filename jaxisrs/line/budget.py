"""`span_budget`: each span's powers, on-off gain and effective noise figure."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxisrs.checks import expect
from jaxisrs.constants import DB_PER_NEPER, PLANCK_W_PER_THZ2
from jaxisrs.line.propagation import propagate
from jaxisrs.line.refinement import Status, refine, status_of
from jaxisrs.link import Link
from jaxisrs.numerics.arrays import from_db, pick, thrifty, to_db
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.numerics.failures import nan_unless
from jaxisrs.packing.pack import list_stages, pack
from jaxisrs.packing.packed import Line
from jaxisrs.packing.screening import is_possible, within_ranges
from jaxisrs.raman.coupling import make_waves
from jaxisrs.raman.solver import solve


class SpanBudget(eqx.Module):
    """Each span's powers and gains, with shape (spans, channels). Repeats are included.

    Attributes:
        frequency_thz: The channels' frequencies, shape (channels,).
        input_dbm: The launch, before the input connector.
        output_dbm: The power after the output connector, before the amplifier.
        on_off_gain_db: The output with the span's pumps on, over that with them off, at the same launch.
        effective_noise_figure_db: That of a lumped amplifier at the span's end with the same on-off gain and the same
            Raman ASE. It can be negative.
    """

    frequency_thz: Float[Array, " channels"]
    input_dbm: Float[Array, "spans channels"]
    output_dbm: Float[Array, "spans channels"]
    on_off_gain_db: Float[Array, "spans channels"]
    effective_noise_figure_db: Float[Array, "spans channels"]


def span_budget(link: Link, *, throw: bool = True, nodes: int | None = None) -> SpanBudget:
    """Compute each span's input and output power, on-off gain and effective noise figure.

    `throw` and `nodes` are as in `evaluate`, and it works under the same transformations.
    """
    line = pack(expect("link", link, Link))
    by_stage = refine(line, partial(_budget, within_ranges(line), is_possible(line)), nodes, throw)
    counts = [count for _, count, _ in list_stages(link)]
    return SpanBudget(jnp.asarray(line.channels.frequency_thz), *by_stage[:, np.repeat(np.arange(len(counts)), counts)])


@partial(quick_jit, static_argnums=2)
def _budget(line: Line, possible: Array, node_count: int) -> tuple[Float[Array, "4 stages channels"], Array]:
    crossing = propagate(line, node_count).crossing
    frequency_thz = jnp.asarray(line.channels.frequency_thz)

    def unpumped(stage: tuple[Array, Array]) -> tuple[Array, Array]:
        index, launch_dbm = stage
        span = pick(line.spans, index)
        span = span._replace(wavelength_nm=span.wavelength_nm[:0], power_mw=span.power_mw[:0], forward=span.forward[:0])
        launch_w = jnp.where(line.lit, from_db(launch_dbm - 30), 0)
        solution = solve(span, make_waves(span, frequency_thz, launch_w), node_count)
        fiber_gain_db = DB_PER_NEPER * solution.log_gain[-1, -1]
        return fiber_gain_db - span.connector_in_db - span.connector_out_db, solution.error_db

    off_db, off_error_db = jax.lax.map(thrifty(unpumped, line.pair_count), (line.stages.span, crossing.launch_dbm))
    on_off_db = crossing.gain_db - off_db
    photon_w = PLANCK_W_PER_THZ2 * frequency_thz * line.bandwidth_thz
    noise_figure = crossing.raman_ase * from_db(crossing.launch_dbm + off_db - 30) / photon_w + from_db(-on_off_db)
    input_dbm = jnp.where(line.lit, crossing.launch_dbm, -jnp.inf)
    output_dbm = jnp.where(line.lit, crossing.launch_dbm + crossing.gain_db, -jnp.inf)
    error_db = jnp.maximum(crossing.solution.error_db, off_error_db)
    status = status_of(possible, error_db, jnp.all(jnp.isfinite(noise_figure)))
    budget = jnp.stack([input_dbm, output_dbm, on_off_db, to_db(noise_figure)])
    return nan_unless(status == Status.SOLVED, budget), status
