"""Where people wait, beside release 0.2: whole commands, first calls, one compiled link, and a batch.

    python benchmarks/release.py [SCENARIO] [--only PART] [--rounds N]

Run it in a clone, on Linux. Both versions run in turn, in new processes. Each figure is the best of the rounds. The
scenario is the `scl-backward` example unless one is given. With the `gnpy` extra it also times GNPy's command on GNPy's
own Raman example.
"""

import argparse
import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

RELEASE = "6f64e74"
ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "jaxisrs" / "examples"

# The most that each may take, as a share of the release's time.
TARGETS = {
    "snr, with an empty cache": 0.7,
    "snr, again": 1,
    "optimize, with an empty cache": 0.75,
    "optimize, again": 1,
    "tracing and compiling a gradient": 0.6,
    "one compiled link": 0.55,
    "the same in ten times as many channels": 0.33,
    "a float32 batch of 1,024": 0.55,
    "a first Egn on ten unlike spans of 40 channels": 0.4,
}
MEMORY = "the peak memory of that gradient, GiB"

# Each of these programs takes the scenario's path, and prints its figures.
START = """
import json, re, sys, timeit, jax, numpy as np, jaxisrs as ji
jax.config.update("jax_enable_x64", {x64})
link = ji.load(sys.argv[1]).link
"""

GRADIENT = f"""
gradient = jax.jit(jax.grad(lambda mw: ji.evaluate(link.with_pump_powers(mw)).throughput_tbps))
seconds = timeit.timeit(lambda: gradient(link.pump_powers_mw).block_until_ready(), "gc.enable()", number=1)
peak_kib = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(json.dumps({{"tracing and compiling a gradient": seconds, "{MEMORY}": peak_kib / 2**20}}))
"""

COMPILED = """
own = link.channels
spacing_ghz = 100 * np.diff(own.frequency_thz).min()
narrow = ji.Channels.grid(own.frequency_thz[0], spacing_ghz, 10 * own.count, own.symbol_rate_gbd[0] / 10, -10)
dense = ji.Link(narrow, [span.replace(amplifier=span.amplifiers[0]) for span in link.spans])
program = jax.jit(lambda link: ji.evaluate(link, throw=False))

def best_s(link, repeat):
    link = jax.device_put(link)
    assert program(link).converged
    return min(timeit.repeat(lambda: jax.block_until_ready(program(link)), number=1, repeat=repeat))

found = {"one compiled link": best_s(link, 1000), "the same in ten times as many channels": best_s(dense, 30)}
print(json.dumps(found))
"""

BATCH = """
mw = link.pump_powers_mw * np.random.default_rng(0).uniform(0.5, 1.2, (1024, len(link.pump_powers_mw)))

def run():
    assert ji.evaluate_batch(link, pump_powers_mw=mw).converged.all()

print(json.dumps({"a float32 batch of 1,024": min(timeit.repeat(run, number=1, repeat=5))}))
"""

EGN = """
span = link.spans[0].replace(amplifier=link.spans[0].amplifiers[0], repeat=1)
channels = ji.Channels.grid(191.5, 100, 40, 96, 0, modulation="16qam")
line = ji.Link(channels, [span.replace(length_km=70 + 3 * index) for index in range(10)])
seconds = timeit.timeit(lambda: jax.block_until_ready(ji.evaluate(line, nli="egn")), "gc.enable()", number=1)
print(json.dumps({"a first Egn on ten unlike spans of 40 channels": seconds}))
"""


class Version:
    """A copy of the package, byte-compiled as an installed one is, with a cache of its own."""

    def __init__(self, folder, scenario):
        self.folder = folder
        self.scenario = scenario
        self.cache = folder / "cache"
        compileall.compile_dir(folder / "jaxisrs", quiet=1)

    def python(self, *words, cached=True):
        environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
        environment["PYTHONPATH"] = str(self.folder)
        if cached:
            environment["JAX_COMPILATION_CACHE_DIR"] = str(self.cache)
        command = [sys.executable, *words]
        return subprocess.run(command, cwd=self.folder, env=environment, capture_output=True, check=True).stdout

    def command_s(self, *words):
        return timed_s(self.python, "-m", "jaxisrs", *words)

    def first_and_second_s(self, command, *words):
        shutil.rmtree(self.cache, ignore_errors=True)
        return {f"{command}, {run}": self.command_s(command, *words) for run in ("with an empty cache", "again")}

    def figures(self, program, x64=True, cached=False):
        return json.loads(self.python("-c", START.format(x64=x64) + program, self.scenario, cached=cached))

    def snr(self):
        return self.first_and_second_s("snr", self.scenario)

    def optimize(self):
        return self.first_and_second_s("optimize", EXAMPLES / "design-scl.toml", "--output", "best.toml")

    def gradient(self):
        return self.figures(GRADIENT)

    def compiled(self):
        return self.figures(COMPILED, cached=True)

    def batch(self):
        return self.figures(BATCH, x64=False, cached=True)

    def egn(self):
        return self.figures(EGN)


PARTS = {name: getattr(Version, name) for name in ("snr", "optimize", "gradient", "compiled", "batch", "egn")}


def timed_s(function, *args, **kwargs):
    start = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - start


def install_both(folder, scenario):
    (released := folder / "released").mkdir()
    archive = subprocess.run(["git", "archive", RELEASE, "jaxisrs"], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x"], cwd=released, input=archive.stdout, check=True)
    shutil.copytree(ROOT / "jaxisrs", folder / "now" / "jaxisrs")
    return Version(released, scenario), Version(folder / "now", scenario)


def compare(part, versions, rounds):
    """Print each of the part's figures, and return whether all hold."""
    runs = [[part(version) for version in versions] for _ in range(rounds)]
    verdicts = []
    for name in runs[0][0]:
        before, now = (min(run[index][name] for run in runs) for index in (0, 1))
        if name == MEMORY:
            verdicts.append(now < 1)
            figures = f"{before:9.2f}   {now:9.2f}   {'':7}  under 1"
        else:
            verdicts.append(now / before <= TARGETS[name])
            scale, unit = (1, "s ") if before > 0.1 else (1e3, "ms")
            figures = f"{before * scale:9.2f} {unit}{now * scale:9.2f} {unit}{now / before:7.2f}{TARGETS[name]:9.2f}"
        print(f"{name:52}{figures}  {'holds' if verdicts[-1] else 'FAILS'}", flush=True)
    return all(verdicts)


def print_gnpy_command(rounds):
    data = Path(find_spec("gnpy").origin).parent / "example-data"
    command = [
        Path(sys.executable).with_name("gnpy-transmission-example"),
        data / "raman_edfa_example_network.json",
        *("--sim-params", data / "sim_params.json"),
    ]
    seconds = min(timed_s(subprocess.run, command, capture_output=True, check=True) for _ in range(rounds))
    print(f"GNPy's command on its Raman example: {seconds:.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario", nargs="?", type=Path, default=EXAMPLES / "scl-backward.toml")
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--rounds", type=int, default=2)
    arguments = parser.parse_args()
    parts = [PARTS[arguments.only]] if arguments.only else PARTS.values()
    with tempfile.TemporaryDirectory() as folder:
        versions = install_both(Path(folder), arguments.scenario.resolve())
        print(f"{'':52}{'release':>9}   {'now':>9}   {'ratio':>7}{'at most':>9}")
        verdicts = [compare(part, versions, arguments.rounds) for part in parts]
    if Version.snr in parts and find_spec("gnpy"):
        print_gnpy_command(arguments.rounds)
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main())
