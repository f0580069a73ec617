"""Figures of results. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them.

Dark channels and idle pumps are left out, no line crosses a gap between bands, and no global setting changes.
A failed solve, a batch, or an argument of the wrong kind raises `InputError`.
"""

from jaxisrs.plot.axes import spectrum
from jaxisrs.plot.line import fit, line_power, margin, raman_gain, snr, span_power
from jaxisrs.plot.outcomes import before_after, history, measured, parameters, pumps

__all__ = [
    "before_after",
    "fit",
    "history",
    "line_power",
    "margin",
    "measured",
    "parameters",
    "pumps",
    "raman_gain",
    "snr",
    "span_power",
    "spectrum",
]
