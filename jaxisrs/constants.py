"""Physical constants in the working units (ps, THz, km and W), and the largest link that is accepted."""

import math

LIGHT_SPEED_NM_THZ = 299_792.458
PLANCK_W_PER_THZ2 = 6.62607015e-10
PLANCK_OVER_BOLTZMANN_K_PER_THZ = 47.99243073
DB_PER_NEPER = 10 / math.log(10)  # of a power ratio: 10 log10(x) = DB_PER_NEPER * ln(x)

MAX_CHANNELS = 2_000
MAX_PUMPS_PER_SPAN = 64
MAX_LOSSES_PER_SPAN = 100
MAX_SECTIONS_PER_SPAN = 100
MAX_CONDITIONS = 100
MAX_SPANS = 1_000
MAX_LENGTH_KM = 500.0
LENGTH_SLACK = 1e-6  # the share by which rounding may shorten a sum of lengths
MAX_SPAN_POWER_W = 10.0
MAX_CURVE_POINTS = 100_000
MAX_USUAL_GAIN_DB = 40.0  # few amplifiers give more, so more gets a warning
