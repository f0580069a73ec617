"""Fitting the paper's five-parameter profile to each channel, by least squares on ρ.

From the best point of a grid, optax moves the three log-rates by a fixed number of steps. By default those are
Levenberg–Marquardt steps, and derivatives pass through them, so they belong to the value returned.
"""

import reprlib
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxisrs.errors import InputError, expect
from jaxisrs.line.profile import Profile
from jaxisrs.link.numbers import Numbers, as_count
from jaxisrs.nli.exponentials import Exponentials, LogRates, Target, misfit_at, squared_errors_on_grid
from jaxisrs.numerics.arrays import divide, fresh, from_db, matmul, standard_promotion
from jaxisrs.numerics.compiling import quick_jit

if TYPE_CHECKING:  # optax is slow to import, and is needed only while a program is traced
    import optax

Optimizer: TypeAlias = "optax.GradientTransformation"

_LARGEST_MOVE = 0.7
_BOUNDS = ((0.02, 0.2, 0.2), (40.0, 400.0, 400.0))  # on αL, α_f L and α_b L; they keep the amplitudes moderate
_NEAR_BOUND = 1e-5  # in log-rate, above the rounding of float32
_GRID_PER_KM = np.ix_([0.015, 0.03, 0.046, 0.07, 0.12], [0.01, 0.03, 0.1, 0.3], [0.05, 0.08, 0.13, 0.22, 0.4])
_SHORTEST_KM = 20.0  # a shorter span starts from this one's grid, since slower rates would look alike on it
_OTHER_OPTIMIZER_STEPS = 200
_DERIVATIVE_STEPS = 4
_MOST_STEPS = 100_000

_STEPS = 60


def checked_steps(optimizer: object, steps: object, default: int) -> int:
    """Check a user's two arguments. `default` is the number of steps for the default optimizer."""
    if optimizer is not None and not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise InputError(f"optimizer = {reprlib.repr(optimizer)}: expected one of optax's, such as optax.adam(0.1)")
    if steps is not None:
        return as_count("steps", steps, _MOST_STEPS)
    return default if optimizer is None else _OTHER_OPTIMIZER_STEPS


@quick_jit
def fit_exponentials(
    target: Target, length_km: Float[Array, ""], steps: int, optimizer: "Optimizer | None" = None
) -> Exponentials:
    grid = np.stack(np.broadcast_arrays(*_GRID_PER_KM)).reshape(3, -1) * jnp.maximum(length_km, _SHORTEST_KM)
    best = jnp.argmin(squared_errors_on_grid(*jax.lax.stop_gradient((target, grid))), axis=0)
    start = _bounded(jnp.log(grid)[:, best])
    if optimizer is None:
        return _levenberg_marquardt(target, start, steps)

    # Adam's path is too rough to differentiate, and a line search has no reverse mode.
    found = _descend(*jax.lax.stop_gradient((target, start)), steps, optimizer)
    return misfit_at(target, _as_an_optimum(target, found)).profile


def _as_an_optimum(target: Target, found: LogRates) -> LogRates:
    """The same rates, with the derivative that keeps the misfit's gradient as it is. A rate at a bound stays there."""
    lowest, highest = np.log(_BOUNDS)[..., None]
    is_free = (found > lowest + _NEAR_BOUND) & (found < highest - _NEAR_BOUND)
    are_coupled = (is_free[:, None] & is_free) | np.eye(3, dtype=bool)[..., None]

    def step(log_rates: LogRates, _: None) -> tuple[LogRates, None]:
        misfit = misfit_at(target, log_rates)
        curvature = jnp.where(are_coupled, jax.lax.stop_gradient(misfit.curvature), 0)
        move, _ = _newton_move(jnp.where(is_free, misfit.gradient, 0), None, curvature=curvature)
        return log_rates + (move - jax.lax.stop_gradient(move)), None

    return jax.lax.scan(step, found, length=_DERIVATIVE_STEPS)[0]


def _levenberg_marquardt(target: Target, start: LogRates, steps: int) -> Exponentials:
    import optax

    optimizer = optax.chain(
        optax.GradientTransformationExtraArgs(optax.identity().init, _newton_move), optax.clip(_LARGEST_MOVE)
    )

    @partial(jax.checkpoint, prevent_cse=False)  # for a gradient, repeating a step costs less than storing its parts
    def step(carry: tuple[LogRates, optax.OptState], _: None) -> tuple[tuple[LogRates, optax.OptState], Exponentials]:
        log_rates, state = carry
        misfit = misfit_at(target, log_rates)
        moves, state = optimizer.update(misfit.gradient, state, log_rates, curvature=misfit.curvature)
        return (_bounded(optax.apply_updates(log_rates, moves)), state), misfit.profile

    _, path = jax.lax.scan(step, (start, optimizer.init(start)), length=steps + 1)
    return jax.tree.map(lambda leaf: leaf[-1], path)


def _newton_move(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
    """−curvature⁻¹ · gradient for each channel."""
    return -_solve(extra["curvature"], gradient), state


def _by_cramers_rule(symmetric: Float[Array, "3 3 channels"], right: LogRates) -> LogRates:
    scaled = symmetric / jnp.trace(symmetric)
    adjugate = jnp.cross(jnp.roll(scaled, -1, 0), jnp.roll(scaled, -2, 0), axis=1)
    determinant = jnp.sum(adjugate[0] * symmetric[0], axis=0)
    return jnp.sum(adjugate * right[None], axis=1) / determinant


_solve = jax.custom_jvp(_by_cramers_rule)


@_solve.defjvp
@standard_promotion()
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """dx = A⁻¹ (db − dA x), which is far less to compile than the derivative of the rule."""
    symmetric, right = primals
    symmetric_change, right_change = tangents
    solution = _solve(symmetric, right)
    unbalanced = right_change - jnp.sum(symmetric_change * solution[None], axis=1)
    return solution, _by_cramers_rule(symmetric, unbalanced)


def _descend(target: Target, start: LogRates, steps: int, optimizer: Optimizer) -> LogRates:
    """A user's optimizer, on each channel's half squared error. Every channel has a state of its own."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def of_channel(rho: Float[Array, " samples"], start: Float[Array, " 3"]) -> Float[Array, " 3"]:
        def loss(log_rates: Float[Array, " 3"]) -> Float[Array, ""]:
            return misfit_at(target._replace(rho=rho[:, None]), _bounded(log_rates[:, None])).squared_error[0] / 2

        def step(_: Array, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
            log_rates, state = carry
            value, gradient = jax.value_and_grad(loss)(log_rates)
            moves, state = optimizer.update(gradient, state, log_rates, value=value, grad=gradient, value_fn=loss)
            moved = _bounded(optax.apply_updates(log_rates, moves)[:, None])[:, 0]
            return jnp.where(jnp.all(jnp.isfinite(moved)), moved, log_rates), state

        return jax.lax.fori_loop(0, steps, step, (start, optimizer.init(start)))[0]

    return jax.vmap(of_channel, 1, 1)(target.rho, start)


def _bounded(log_rates: LogRates) -> LogRates:
    return jnp.clip(log_rates, *np.log(_BOUNDS)[..., None])


class ProfileFit(eqx.Module):
    """The paper's five parameters for each channel of one span, each of shape (channels,).

        ρ(z) = e^{−αz} [1 + T_f (1 − e^{−α_f z}) + T_b (e^{−α_b (L−z)} − e^{−α_b L})]

    Attributes:
        alpha_per_km: α.
        alpha_f_per_km: α_f.
        alpha_b_per_km: α_b.
        t_f: T_f.
        t_b: T_b.
        c_f_per_w_km_thz: The paper's C_f = −T_f α_f/(P_f (f − f̂)), where f̂ is the pumps' mean frequency, or else the
            channels'. It is NaN where that divides by zero.
        c_b_per_w_km_thz: Likewise C_b, which is NaN without backward pumps.
        residual: The root-mean-square error in ρ along the span, as a share of the root-mean-square ρ.
        length_km: L, a scalar.

    Examples:
        >>> z_km = np.linspace(0, 80, 81)
        >>> fit = ji.fit_profile(ji.Profile.from_samples(z_km, 193.4, rho=np.exp(-0.046 * z_km)))
        >>> print(fit.rho([0, 50]).round(2))
        [[1.  0.1]]
    """

    alpha_per_km: Float[Array, " channels"]
    alpha_f_per_km: Float[Array, " channels"]
    alpha_b_per_km: Float[Array, " channels"]
    t_f: Float[Array, " channels"]
    t_b: Float[Array, " channels"]
    c_f_per_w_km_thz: Float[Array, " channels"]
    c_b_per_w_km_thz: Float[Array, " channels"]
    residual: Float[Array, " channels"]
    length_km: Float[Array, ""]

    @standard_promotion()
    def rho(self, z_km: Numbers) -> Float[Array, "channels samples"]:
        """Return the fitted ρ at these distances, shape (samples,)."""
        z_km = jnp.atleast_1d(jnp.asarray(z_km))[:, None]
        forward = -self.t_f * jnp.expm1(-self.alpha_f_per_km * z_km)
        backward = (
            -self.t_b * jnp.exp(self.alpha_b_per_km * (z_km - self.length_km)) * jnp.expm1(-self.alpha_b_per_km * z_km)
        )
        return (jnp.exp(-self.alpha_per_km * z_km) * (1 + forward + backward)).T


@overload
def fit_profile(profile: Profile, *, optimizer: "Optimizer | None" = None, steps: int | None = None) -> ProfileFit: ...
@overload
def fit_profile(
    profile: Sequence[Profile], *, optimizer: "Optimizer | None" = None, steps: int | None = None
) -> tuple[ProfileFit, ...]: ...
def fit_profile(
    profile: Profile | Sequence[Profile], *, optimizer: "Optimizer | None" = None, steps: int | None = None
) -> ProfileFit | tuple[ProfileFit, ...]:
    """Fit the paper's profile to each channel of a `Profile`, or of each one that `raman_profile` returns.

    It is the fit that `ClosedForm` makes, carried on until the parameters settle too, and not only the NLI.

    Args:
        profile: What to fit.
        optimizer: Any optax optimizer, such as `optax.adam(0.1)`. For each channel it moves ln α, ln α_f and ln α_b,
            from the best point of a grid, to lower ½ ∫(fit − ρ)² dz/∫ρ² dz. The two amplitudes are solved for exactly.
            Derivatives are then those of the least-squares fit nearest to its result. `None` is Levenberg–Marquardt.
        steps: How many steps it takes. `None` is 60 for the default optimizer, and 200 for another.

    Examples:
        >>> profile = ji.raman_profile(ji.example("c-band").link)[0]
        >>> bool(ji.fit_profile(profile).residual.max() < 0.01)
        True
    """
    if isinstance(profile, list | tuple):
        return tuple(fit_profile(each, optimizer=optimizer, steps=steps) for each in profile)
    return _fit(fresh(expect("profile", profile, Profile)), checked_steps(optimizer, steps, _STEPS), optimizer)


@quick_jit
def _fit(profile: Profile, steps: int, optimizer: "Optimizer | None") -> ProfileFit:
    count = profile.channel_count
    length_km = jnp.asarray(profile.z_km[-1])
    u = jnp.asarray(profile.z_km) / length_km
    rho = profile.rho[:count].T
    gaps = jnp.pad(jnp.diff(u), 1)
    weight = (gaps[:-1] + gaps[1:]) / 2
    fitted: Exponentials = fit_exponentials(Target(u, weight, rho), length_km, steps, optimizer)
    residual = jnp.sqrt(matmul(weight, (fitted.terms_at(u).sum(0) - rho) ** 2) / matmul(weight, rho**2) + 1e-30)

    alpha, fast, rising = fitted.decay / length_km
    t_f = -fitted.start[1]
    t_b = fitted.end[2] * jnp.exp(fitted.decay[0])
    backward = np.array([False] * count + [way == "backward" for way in profile.pump_direction])
    entering_w = from_db(jnp.where(backward, profile.power_dbm[:, -1], profile.input_dbm) - 30)
    offset_thz = profile.frequency_thz[:count] - jnp.mean(
        profile.frequency_thz[count if profile.pump_direction else 0 :]
    )

    def slope(amplitude: Array, rate_per_km: Array, waves: np.ndarray) -> Array:
        lever = jnp.sum(entering_w * waves) * offset_thz
        return jnp.where(lever == 0, jnp.nan, divide(-amplitude * rate_per_km, lever))

    c_f = slope(t_f, fast - alpha, ~backward)
    c_b = slope(t_b, alpha - rising, backward)
    return ProfileFit(alpha, fast - alpha, alpha - rising, t_f, t_b, c_f, c_b, residual, length_km)
