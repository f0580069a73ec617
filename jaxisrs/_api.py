"""The public names. A released one never changes its meaning or goes away."""

from jaxisrs.batch.evaluation import evaluate_batch
from jaxisrs.cache.folder import enable_cache
from jaxisrs.calibration.calibrate import calibrate
from jaxisrs.calibration.measurement import Measurement, Spectrum, Trace
from jaxisrs.calibration.result import Calibration
from jaxisrs.design.optimize import optimize
from jaxisrs.design.optimum import BindingLimit, History, Optimum
from jaxisrs.design.settings import Design
from jaxisrs.errors import InputError, InputWarning, SolveError, ValidityWarning
from jaxisrs.examples import example
from jaxisrs.io.gnpy import import_gnpy
from jaxisrs.io.measurements.load import load_measurements
from jaxisrs.io.scenario.load import Scenario, load
from jaxisrs.io.scenario.save import save
from jaxisrs.line.profile import Profile
from jaxisrs.link import (
    AbstractAmplifier,
    Amplifier,
    Channels,
    Condition,
    Curve,
    Fiber,
    Light,
    Link,
    Losses,
    Parameter,
    Pumps,
    Section,
    Span,
)
from jaxisrs.nli.closed_form import ClosedForm, Published
from jaxisrs.nli.egn.model import Egn
from jaxisrs.nli.integral import Integral
from jaxisrs.nli.model import AbstractNli
from jaxisrs.nli.profile_fit import ProfileFit, fit_profile
from jaxisrs.nli.span_view import SpanView
from jaxisrs.snr.evaluation import Model, evaluate
from jaxisrs.snr.result import Result
from jaxisrs.snr.stages import SpanBudget, raman_profile, span_budget
from jaxisrs.snr.validity import Warnings

__all__ = [
    "AbstractAmplifier",
    "AbstractNli",
    "Amplifier",
    "BindingLimit",
    "Calibration",
    "Channels",
    "ClosedForm",
    "Condition",
    "Curve",
    "Design",
    "Egn",
    "Fiber",
    "History",
    "InputError",
    "InputWarning",
    "Integral",
    "Light",
    "Link",
    "Losses",
    "Measurement",
    "Model",
    "Optimum",
    "Parameter",
    "Profile",
    "ProfileFit",
    "Published",
    "Pumps",
    "Result",
    "Scenario",
    "Section",
    "SolveError",
    "Span",
    "SpanBudget",
    "SpanView",
    "Spectrum",
    "Trace",
    "ValidityWarning",
    "Warnings",
    "calibrate",
    "enable_cache",
    "evaluate",
    "evaluate_batch",
    "example",
    "fit_profile",
    "import_gnpy",
    "load",
    "load_measurements",
    "optimize",
    "raman_profile",
    "save",
    "span_budget",
]
