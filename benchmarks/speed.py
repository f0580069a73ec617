"""Our speed beside GNPy's, the cost of the first call, the growth with channels and spans, and batches.

    python benchmarks/speed.py [SCENARIO] [--only ratios|stages|first-call|growth|batch]

It runs on whatever device JAX finds. Each time is the best of several compiled calls, unless it is a compilation.
"""

import argparse
import multiprocessing
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.resources import files
from pathlib import Path

import jax
import numpy as np
from batch import print_rates

import jaxisrs as ji
from jaxisrs.line.packing import pack
from jaxisrs.nli.exponentials import Target
from jaxisrs.nli.profile_fit import fit_exponentials
from jaxisrs.nli.span_view import UniformSpan
from jaxisrs.numerics.arrays import pick
from jaxisrs.numerics.compiling import _OLDER_GENERATOR, _is_known
from jaxisrs.raman.gathering import medium_for
from jaxisrs.raman.noise import double_rayleigh, raman_ase
from jaxisrs.raman.solver import solve

NODES = 33
FORMULA_COPIES = 32
OLDER_GENERATOR = dict(filter(_is_known, _OLDER_GENERATOR))  # as `evaluate` compiles on a CPU
MODELS = {"ClosedForm": (ji.ClosedForm(), False), "prepared Integral": (ji.Integral(), True)}  # and whether to prepare

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)


def times_s(function, *args, for_s=1.5):
    times = []
    end = time.perf_counter() + for_s
    while len(times) < 2 or time.perf_counter() < end:
        start = time.perf_counter()
        jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - start)
    return times


def best_s(function, *args):
    return min(times_s(function, *args))


def compiled(function, *args, options=None):
    """The function bound to its arguments, which stay arguments, and the seconds that it took to trace and compile."""
    args = jax.device_put(args)
    start = time.perf_counter()
    program = jax.jit(function, compiler_options=options).lower(*args).compile()
    return partial(program, *args), time.perf_counter() - start


def run_s(function, *args):
    return best_s(compiled(function, *args)[0])


def value(link, nli):
    """The whole result, with its warnings."""
    return ji.evaluate(link, nli=nli, throw=False)


def value_and_gradient(link, nli):
    """The whole result, and the throughput's gradient by every pump's power and wavelength and every launch."""

    def throughput(mw, nm, dbm):
        result = value(link.with_pump_powers(mw).with_pump_wavelengths(nm).with_launch_powers(dbm), nli)
        return result.throughput_tbps, result

    controls = link.pump_powers_mw, link.pump_wavelengths_nm, link.launch_powers_dbm
    return jax.grad(throughput, (0, 1, 2), has_aux=True)(*controls)


def pump_gradient(link, nli):
    """The throughput alone, and its gradient by the pumps' powers."""
    return jax.value_and_grad(lambda mw: value(link.with_pump_powers(mw), nli).throughput_tbps)(link.pump_powers_mw)


def first_span(line):
    return solve(pick(line.spans, 0), line.channels, line.launch_dbm[0], line.lit, NODES)


def fitted_profile(solved):
    grid = solved.grid
    target = Target(grid.z_km[0] / grid.length_km, grid.weight_km[0] / grid.length_km, jax.numpy.exp(solved.log_rho[0]))
    return fit_exponentials(target, grid.length_km, 3)


def formulas(solved, fitted):
    """From the fitted profiles to each channel's NLI."""
    span = UniformSpan.of(solved)
    integrals = ji.ClosedForm()._formulas(span.geometry, fitted)
    xpm = (span.pair_strength * integrals.cross) @ jax.numpy.ones_like(integrals.own)
    return span.strength * span.density_w_thz**2 * integrals.own + xpm


def print_ratios(link):
    from gnpy_baseline import GnpySpan

    gnpy = GnpySpan(link)
    models = {"ClosedForm": ji.ClosedForm(), "prepared Integral": ji.Integral().prepare(link)}
    solved = jax.jit(first_span)(pack(link))
    fitted = jax.jit(fitted_profile)(solved)
    calls = {method: partial(gnpy.raman, method) for method in ("numerical", "perturbative")}
    calls |= {"analytic": gnpy.nli_function("gn_model_analytic"), "formula": compiled(formulas, solved, fitted)[0]}
    # The formula is only ever part of a larger program, and a call of its own takes longer to start than to compute.
    copies = jax.tree.map(lambda leaf: np.stack([leaf] * FORMULA_COPIES), (solved, fitted))
    calls["in a loop"] = compiled(lambda copies: jax.lax.map(lambda copy: formulas(*copy), copies), copies)[0]
    for name, nli in models.items():
        calls[name], calls[name, "gradient"] = (compiled(each, link, nli)[0] for each in (value, value_and_gradient))
    # Taking turns gives each the same share of the machine's fast and slow spells.
    rounds = [{name: times_s(call, for_s=0.4) for name, call in calls.items()} for _ in range(5)]
    samples = {name: np.concatenate([each[name] for each in rounds]) for name in calls}
    ms = {name: 1e3 * np.array([times.min(), np.median(times)]) for name, times in samples.items()}
    baseline_ms = np.minimum(ms["numerical"], ms["perturbative"])

    def row(name, own_ms, ratio=None, least=0, most=np.inf):
        text = f"{name:45}{own_ms[0]:9.2f} ({own_ms[1]:.2f}) ms"
        holds = ratio is None or least <= ratio[0] <= most
        if ratio is not None:
            must = f"≥ {least}" if least else f"≤ {most}"
            text = f"{text:68}{ratio[0]:6.1f}× ({ratio[1]:.1f}×), must be {must}: {'holds' if holds else 'FAILS'}"
        print(text, flush=True)
        return holds

    print("The best time, and in brackets the median")
    for method in ("numerical", "perturbative"):
        row(f"GNPy's Raman solve, {method}", ms[method])
    row("GNPy's gn_model_analytic", ms["analytic"])
    row("The NLI formula, as a call of its own", ms["formula"])
    formula_ms = ms["in a loop"] / FORMULA_COPIES
    verdicts = [row("The NLI formula, inside a program", formula_ms, ms["analytic"] / formula_ms, least=5)]
    for name, least in zip(models, (450, 550), strict=True):
        verdicts.append(row(f"The whole link, {name}", ms[name], baseline_ms / ms[name], least))
        both_ms = ms[name, "gradient"]
        verdicts.append(row("  with its gradient, against the value", both_ms, both_ms / ms[name], most=3))

    print(f"The whole link, Integral unprepared: {run_s(value, link, ji.Integral()) * 1e3:.1f} ms")
    print(f"Integral().prepare: {best_s(ji.Integral().prepare, link) * 1e3:.0f} ms")
    print(f"evaluate called outside jit, ClosedForm: {best_s(value, link, ji.ClosedForm()) * 1e3:.1f} ms")
    raman_aware = gnpy.nli_function("ggn_spectrally_separated", [1, link.channels.count // 2, link.channels.count])
    start = time.perf_counter()
    with np.errstate(divide="ignore"):  # GNPy divides by the roll-off, which is zero
        raman_aware()
    print(f"GNPy's ggn_spectrally_separated, for 3 channels: {time.perf_counter() - start:.1f} s")
    return all(verdicts)


def print_stages(link):
    line = pack(link)
    solved = jax.jit(first_span)(line)
    stages = {
        "coupling": (
            lambda solved: medium_for(solved.span, solved.channels, solved.waves.frequency_thz, NODES),
            solved,
        ),
        "Raman solve, with the coupling": (lambda line: first_span(line).log_gain, line),
        "ASE and double Rayleigh": (lambda solved: (raman_ase(solved), double_rayleigh(solved)), solved),
        "fit": (fitted_profile, solved),
        "formulas": (formulas, solved, jax.jit(fitted_profile)(solved)),
    }
    print("Stages on their own:", ", ".join(f"{name} {run_s(*call) * 1e3:.2f} ms" for name, call in stages.items()))


def peak_gib():
    """On Linux, `getrusage` would count the parent's peak too."""
    if sys.platform == "linux":
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def cost(link, nli, prepare=False, gradient=value_and_gradient, options=None):
    """Compile and run times of the value and of the gradient, and the process's peak memory in GiB."""
    nli = jax.block_until_ready(nli.prepare(link)) if prepare else nli
    programs = [compiled(function, link, nli, options=options) for function in (value, gradient)]
    if not programs[0][0]().converged:
        raise RuntimeError("the link did not converge")
    figures = [seconds for program, compile_s in programs for seconds in (compile_s, best_s(program))]
    return *figures, peak_gib()


def print_costs(cases):
    """Each case gets a fresh process, so that it shares no memory and no traced code with another."""
    print(f"{'':42}{'compile':>9}{'value':>12}{'compile':>9}{'gradient':>12}{'memory':>10}")
    costs = []
    for name, case in cases.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            costs.append(figures := fresh.submit(cost, *case).result())
        a, b, c, d, gib = figures
        print(f"{name:42}{a:7.1f} s{b * 1e3:9.1f} ms{c:7.1f} s{d * 1e3:9.1f} ms{gib:6.2f} GiB", flush=True)
    return np.array(costs)


def print_first_call(link):
    cases = {}
    for name, case in MODELS.items():
        cases[name] = (link, *case)
        cases[f"{name}, pump powers only"] = (link, *case, pump_gradient)
        cases[f"{name}, older generator"] = (link, *case, value_and_gradient, OLDER_GENERATOR)
    print_costs(cases)


def denser(link, times):
    """The same band and total power, in `times` as many channels."""
    own = link.channels
    spacing_ghz = 1e3 * np.diff(own.frequency_thz).mean() / times
    rate_gbd = own.symbol_rate_gbd[0] / times
    dbm = own.power_dbm[0] - 10 * np.log10(times)
    channels = ji.Channels.grid(own.frequency_thz[0], spacing_ghz, own.count * times, rate_gbd, dbm)
    return ji.Link(channels, [span.replace(amplifier=span.amplifiers[0]) for span in link.spans])


def line_cost(link, span_count):
    """Seconds for `evaluate` outside `jit`, on so many unlike spans, and the process's peak memory in GiB."""
    spans = [link.spans[0].replace(length_km=60 + index / 50, repeat=1) for index in range(span_count)]
    return best_s(value, link.replace(spans=spans), ji.ClosedForm()), peak_gib()


def print_growth(link):
    solves_s = {}
    for times in (1, 3, 10, 15):
        line = pack(denser(link, times))
        solves_s[line.channels.count] = run_s(lambda line: first_span(line).log_gain, line)
    print("The Raman solve:", ", ".join(f"{count} channels {each * 1e3:.1f} ms" for count, each in solves_s.items()))
    verdicts = [is_linear(solves_s)]

    lines_s = {}
    for span_count in (10, 100, 300, 1000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            lines_s[span_count], gib = fresh.submit(line_cost, link, span_count).result()
        print(f"{span_count} unlike spans: {lines_s[span_count] * 1e3:.0f} ms, {gib:.2f} GiB", flush=True)
    return all([*verdicts, is_linear(lines_s)])


def is_linear(times_s):
    """By the power of the size that fits best, with room for the machine's noise."""
    power = np.polyfit(np.log(list(times_s)), np.log(list(times_s.values())), 1)[0]
    print(f"  the time grows as the size to the power {power:.2f}: {'holds' if power <= 1.1 else 'FAILS'}")
    return power <= 1.1


PARTS = {
    "ratios": print_ratios,
    "stages": print_stages,
    "first-call": print_first_call,
    "growth": print_growth,
    "batch": print_rates,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario", nargs="?", default=str(files("jaxisrs.examples") / "scl-backward.toml"))
    parser.add_argument("--only", choices=PARTS)
    arguments = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, float64")
    parts = [PARTS[arguments.only]] if arguments.only else PARTS.values()
    sys.exit(False in [part(ji.load(arguments.scenario).link) for part in parts])
