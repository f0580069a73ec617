"""`raman_profile`: the power along each span of a line."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array

from jaxisrs.checks import expect
from jaxisrs.constants import DB_PER_NEPER, LIGHT_SPEED_NM_THZ
from jaxisrs.line.profile import Profile
from jaxisrs.line.propagation import propagate
from jaxisrs.line.refinement import NODE_COUNTS, Status, refine, status_of
from jaxisrs.link import Link
from jaxisrs.numerics.arrays import pick, to_db
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.numerics.failures import nan_unless
from jaxisrs.packing.pack import list_stages, pack
from jaxisrs.packing.packed import Line
from jaxisrs.packing.screening import is_possible, within_ranges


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
