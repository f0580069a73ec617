"""The noise that arises along the fiber, as ratios to each channel's power."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxisrs.link.curve import at_frequency
from jaxisrs.numerics import chebyshev
from jaxisrs.numerics.arrays import from_db, gauss, matmul
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.raman.grid import chain_pieces, in_each_piece
from jaxisrs.raman.solver import SolvedSpan


@quick_jit
def raman_ase(solved: SolvedSpan) -> Float[Array, " channels"]:
    """B ∫ s(z)/P(z) dz, for the spontaneous emission s."""
    channels = solved.channels
    emission = solved.medium.noise_w_per_thz_km(solved.power_w)[..., : channels.count]
    at_input_w = solved.grid.integral(emission * jnp.exp(-solved.log_rho)) * channels.symbol_rate_gbd / 1e3
    return at_input_w * from_db(30 + solved.span.connector_in_db - solved.launch_dbm)


@quick_jit
def double_rayleigh(solved: SolvedSpan) -> Float[Array, " channels"]:
    """∫ κ(z) ρ(z)² ∫₀ᶻ κ(z') ρ(z')⁻² dz' dz."""
    grid = solved.grid
    log_rho = solved.log_rho
    frequency_thz = solved.channels.frequency_thz
    rayleigh_per_km = in_each_piece(solved.span, lambda fiber: at_frequency(fiber.rayleigh_per_km, frequency_thz))
    # Any scale of ρ cancels. This one keeps both factors inside float32.
    log_rho -= jax.lax.stop_gradient(log_rho.max((0, 1)) + log_rho.min((0, 1)))[None, None] / 2
    # ρ⁻² spans many decades, so its running integral needs a rule with positive weights: Gauss between the nodes.
    count = grid.node_count
    t, weight = gauss(3)
    steps = np.diff(chebyshev.nodes(count))[:, None]
    between = chebyshev.fixed_basis((chebyshev.nodes(count)[:-1, None] + steps * t).ravel(), count)
    before = np.repeat(np.tri(count, count - 1, -1), len(t), axis=1) * (steps * weight).ravel()
    rule_km = before * matmul(grid.stretch_km, between.T)[:, None, :]
    kappa_per_km = rayleigh_per_km[:, None]
    inner = chain_pieces(kappa_per_km * matmul(rule_km, jnp.exp(-2 * matmul(between, log_rho))))
    return grid.integral(kappa_per_km * jnp.exp(2 * log_rho) * inner)
