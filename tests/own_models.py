"""Models as a researcher would write them, with public names alone."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxisrs as ji

CHANNELS = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)


class Tilted(ji.AbstractAmplifier):
    """What `Amplifier(noise_figure_db, gain_db, tilt_db=…)` does."""

    noise_figure_db: float
    gain_db: float
    tilt_db: float = 0.0

    def __call__(self, light):
        low_thz, high_thz = light.frequency_thz[0], light.frequency_thz[-1]
        position = (light.frequency_thz - low_thz) / (high_thz - low_thz) - 0.5
        return self.gain_db + self.tilt_db * position, self.noise_figure_db


class Neural(ji.AbstractAmplifier):
    """Its network holds functions, which are leaves but no arrays."""

    network: eqx.nn.MLP

    def __init__(self, seed=0):
        self.network = eqx.nn.MLP(8, 8, width_size=4, depth=1, activation=jnp.tanh, key=jax.random.key(seed))

    def __call__(self, light):
        return 16 + self.network(30 * light.power_mw), 5.0


class Scaled(ji.AbstractNli):
    factor: float

    def __call__(self, span):
        spm, xpm = ji.ClosedForm()(span)
        return self.factor * spm, self.factor * xpm


def line(amplifier, channels=CHANNELS, repeat=3):
    return ji.Link(channels, ji.Span("ssmf", 80, repeat=repeat, amplifier=amplifier))
