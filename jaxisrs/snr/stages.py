"""`span_budget` and `raman_profile`: the line span by span."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxisrs.constants import DB_PER_NEPER, LIGHT_SPEED_NM_THZ, PLANCK_W_PER_THZ2
from jaxisrs.errors import expect
from jaxisrs.line.packing import list_stages, pack
from jaxisrs.line.profile import Profile
from jaxisrs.line.propagation import propagate
from jaxisrs.line.status import NODE_COUNTS, Status, is_possible, refine, status_of, within_ranges
from jaxisrs.link import Link
from jaxisrs.link.stacking import Line
from jaxisrs.numerics.arrays import from_db, pick, thrifty, to_db
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.numerics.failures import nan_unless
from jaxisrs.raman.medium import make_waves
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


def raman_profile(link: Link, *, throw: bool = True, nodes: int | None = None) -> tuple[Profile, ...]:
    """Solve the Raman equations: every wave's power along each span.

    Args:
        link: The `Link`.
        throw: As in `evaluate`. Without it, a failed solve gives NaN.
        nodes: The number of samples between point losses and joints; 129 unless more are needed.

    Returns:
        A `Profile` for each span, repeats included.
    """
    line = pack(expect("link", link, Link))
    stacked = refine(line, partial(_profiles, within_ranges(line), is_possible(line)), nodes, throw, NODE_COUNTS[2:])
    profiles: list[Profile] = []
    for stage, (index, count, _) in enumerate(list_stages(link)):
        span = link.spans[index]
        z_km, frequency_thz, input_dbm, gain_db = pick(stacked, stage)
        waves = link.channels.count + span.pumps.count
        samples = len(span.losses.db) + len(span.all_sections)
        own = (
            z_km[:samples].ravel(),
            frequency_thz[:waves],
            input_dbm[:waves],
            gain_db[:waves, :samples].reshape(waves, -1),
        )
        profiles += [Profile(*own, link.channels.count, span.pumps.direction)] * count
    return tuple(profiles)


@partial(quick_jit, static_argnums=2)
def _profiles(line: Line, possible: Array, node_count: int) -> tuple[tuple[Array, ...], Array]:
    crossing = propagate(line, node_count).crossing
    status = status_of(possible, crossing.solution.error_db, jnp.array(True))
    own_db = DB_PER_NEPER * jnp.moveaxis(crossing.solution.log_gain, -1, 1)
    channel_thz = jnp.broadcast_to(line.channels.frequency_thz, crossing.gain_db.shape)
    frequency_thz = jnp.hstack([channel_thz, LIGHT_SPEED_NM_THZ / line.spans.wavelength_nm[line.stages.span]])
    powers = to_db(crossing.entering_w) + 30 + own_db[..., 0, 0], own_db - own_db[..., :1, :1]
    return (crossing.solution.grid.z_km, frequency_thz, *nan_unless(status == Status.SOLVED, powers)), status
