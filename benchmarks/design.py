"""The time and memory of `jaxisrs optimize`, and its search beside other methods on the same model.

    python benchmarks/design.py [SCENARIO] [--only command|methods] [--seeds N]

The scenario's objective must be "throughput" or "min-margin". Every method is scored by a prepared `Integral`, within
the limits, and timed after its compilation.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import Bounds, minimize

import jaxisrs as ji
from jaxisrs.design.problem import Problem
from jaxisrs.design.region import Region
from jaxisrs.design.search import Search
from jaxisrs.design.surrogate import surrogate_for
from jaxisrs.design.variables import Controls, Kind
from jaxisrs.snr.evaluation import runnable

PARTICLES = GENERATIONS = 50
INERTIA = 0.7298  # Clerc and Kennedy's constriction
PULL = 1.49618
OPTAX_SOLVES = 300
ADAM_RATES = (0.03, 0.1, 0.3)


def time_command(path):
    """Run the command twice in new processes: with an empty compilation cache, and with a full one."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxisrs", "optimize", str(path), "--output", f"{folder}/best.toml"]
        for label in ("first run, with compilation", "second run"):
            start = time.perf_counter()
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
            report = subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout
            print(f"jaxisrs optimize, {label}: {time.perf_counter() - start:.1f} s", flush=True)
    peak_bytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"peak memory: {peak_bytes / 2**30:.2f} GiB\n{report.split(os.linesep * 2)[0]}\n")


class Bench:
    """Each method returns a point and the number of solves that it took."""

    def __init__(self, scenario):
        self.link = scenario.link
        self.design = scenario.design
        self.conditions = scenario.conditions
        self.region = Region(self.link, self.design, self.conditions)
        self.model = runnable(scenario.model.replace(nli=surrogate_for(ji.Integral(), self.region.controls)))
        self.integral = self.model.nli.base
        self.variables = self.region.variables
        self.first = self.region.inside(self.variables.fit(self.region.controls.read()))
        self.low, self.high = self.variables.bounds(self.first)

    def result(self, link, integral):
        return ji.evaluate(link, throw=False, **vars(self.model) | {"nli": integral})

    def ours(self, **changes):
        region = Region(self.link, replace(self.design, **changes), self.conditions)
        problem = Problem(region, self.model)
        peak = Search(problem, None).run(self.first)
        return peak.point, problem.evaluations * problem.condition_count

    def headroom(self, point):
        """How far each sum lies below its ceiling, in dB or in 100 mW."""
        values = self.variables.controls_at(point)
        return [(each.limit - each.total(values)) / (100 if each.in_mw else 1) for each in self.region.sums]


class ThroughputBench(Bench):
    heading = "Tb/s"

    def __init__(self, scenario):
        super().__init__(scenario)
        self.compiled = jax.jit(self.throughput)
        self.compiled_lbfgs_step = jax.jit(self.lbfgs_step)
        self.compiled_adam_step = jax.jit(self.adam_step)

    def compile(self):
        self.ours(starts=1)
        self.adam(0.1, solves=2)
        self.lbfgs(solves=4)

    def methods(self):
        methods = {
            "SLSQP, one start, finite differences": self.finite_differences,
            "optax L-BFGS, one start": self.lbfgs,
            **{f"optax Adam, one start, rate {rate}": partial(self.adam, rate) for rate in ADAM_RATES},
            f"particle swarm, {PARTICLES} × {GENERATIONS}": partial(self.swarm, self.design.launch),
        }
        if self.design.launch == "per-channel":  # a swarm does better with fewer variables
            methods["the same, with a tilted launch"] = partial(self.swarm, "tilt")
        return methods

    def throughput(self, values, integral):
        return self.result(self.region.controls.write(values), integral).throughput_tbps

    def score(self, point):
        return float(self.compiled(self.variables.controls_at(self.region.inside(point)), self.integral))

    def finite_differences(self):
        steps = self.variables.steps
        natural_tbps = 2 * np.sum(self.link.channels.symbol_rate_gbd) / 1e3 * np.log2(10) / 10  # for 1 dB of SNR
        found = minimize(
            lambda x: -float(self.compiled(self.variables.controls_at(x * steps), self.integral)) / natural_tbps,
            self.first / steps,
            method="SLSQP",
            bounds=Bounds(self.low / steps, self.high / steps),
            constraints={"type": "ineq", "fun": lambda x: self.headroom(x * steps)} if self.region.sums else (),
            options={"eps": 1e-5, "ftol": 1e-7},
        )
        return found.x * steps, found.nfev

    def swarm(self, launch):
        region = Region(self.link, replace(self.design, launch=launch))
        random = np.random.default_rng(self.design.seed)
        first = region.variables.fit(region.controls.read())
        points = np.vstack([first, random.uniform(*region.variables.bounds(first), (PARTICLES - 1, len(first)))])
        speeds = np.zeros_like(points)
        bests = points.copy()
        best_scores = np.full(PARTICLES, -np.inf)
        for _ in range(GENERATIONS):
            points = np.array([region.inside(point) for point in points])
            scores = np.array([self.compiled(region.variables.controls_at(point), self.integral) for point in points])
            better = scores > best_scores
            bests[better] = points[better]
            best_scores[better] = scores[better]
            own, common = random.uniform(size=(2, *points.shape))
            leader = bests[np.argmax(best_scores)]
            speeds = INERTIA * speeds + PULL * (own * (bests - points) + common * (leader - points))
            points = points + speeds
        return self.variables.fit(region.variables.controls_at(leader)), PARTICLES * GENERATIONS

    def controls_of(self, free):
        """optax knows no limits, so a sigmoid keeps each range, and each sum is scaled down to its ceiling."""
        point = self.low + (self.high - self.low) * jax.nn.sigmoid(free)
        values = self.variables.fixed + self.variables.basis.toarray() @ point
        for each in self.region.sums:
            own = values[each.controls]
            if each.in_mw:
                own *= jnp.minimum(1, each.limit / own.sum())
            else:
                own -= jnp.maximum(0, 10 * jnp.log10(jnp.sum(10 ** ((own + each.offset_db) / 10))) - each.limit)
            values = values.at[each.controls].set(own)
        return values

    def loss(self, integral):
        return lambda free: -self.throughput(self.controls_of(free), integral)

    def adam_step(self, free, state, integral, rate):
        updates, state = optax.adam(rate).update(jax.grad(self.loss(integral))(free), state)
        return free + updates, state

    def lbfgs_step(self, free, state, integral):
        value, grad = optax.value_and_grad_from_state(loss := self.loss(integral))(free, state=state)
        updates, state = optax.lbfgs().update(grad, state, free, value=value, grad=grad, value_fn=loss)
        return free + updates, state

    def free_start(self):
        return jax.scipy.special.logit(np.clip((self.first - self.low) / (self.high - self.low), 0.01, 0.99))

    def adam(self, rate, solves=OPTAX_SOLVES):
        free = self.free_start()
        schedule = optax.cosine_decay_schedule(rate, solves)
        state = optax.adam(rate).init(free)
        for step in range(solves):
            free, state = self.compiled_adam_step(free, state, self.integral, schedule(step))
        return self.variables.fit(np.asarray(self.controls_of(free))), solves

    def lbfgs(self, solves=OPTAX_SOLVES):
        free = self.free_start()
        used = 1
        state = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), optax.lbfgs().init(free))
        while used < solves:
            free, state = self.compiled_lbfgs_step(free, state, self.integral)
            used += max(int(optax.tree.get(state, "num_linesearch_steps")), 1)
        return self.variables.fit(np.asarray(self.controls_of(free))), used


class MarginBench(Bench):
    heading = "dB"

    def __init__(self, scenario):
        super().__init__(scenario)
        self.links = [self.link, *(condition.apply(self.link) for condition in self.conditions)]
        self.scales = np.ones((len(self.links), self.region.controls.size))
        for scales, condition in zip(self.scales[1:], self.conditions, strict=True):
            scales[self.region.controls.powers] = condition.pump_scale
        self.counted = [np.isfinite(link.channels.power_dbm + link.channels.required_snr_db) for link in self.links]
        self.compiled = jax.jit(self.margins_in)
        self.compiled_jacobian = jax.jit(jax.jacfwd(self.margins_in))

    def compile(self):
        self.ours(starts=1)
        self.of_every_margin(self.compiled_jacobian, self.first)

    def methods(self):
        return {"SLSQP, a constraint for each margin": self.each_margin_constrained}

    def margins_in(self, point, link, scales, integral):
        values = self.variables.fixed + self.variables.basis.toarray() @ point
        return self.result(Controls(link).write(scales * values), integral).margin_db

    def of_every_margin(self, function, point):
        conditions = zip(self.links, self.scales, self.counted, strict=True)
        rows = [np.asarray(function(point, link, scales, self.integral))[own] for link, scales, own in conditions]
        return np.concatenate(rows)

    def score(self, point):
        return self.of_every_margin(self.compiled, self.region.inside(point)).min()

    def each_margin_constrained(self):
        """x is the point in natural steps, and then a number that no margin may fall below."""
        steps = self.variables.steps

        def excess_db(x):
            return self.of_every_margin(self.compiled, x[:-1] * steps) - x[-1]

        def excess_by_x(x):
            by_point = self.of_every_margin(self.compiled_jacobian, x[:-1] * steps)
            return np.column_stack([by_point * steps, -np.ones(len(by_point))])

        constraints = [{"type": "ineq", "fun": excess_db, "jac": excess_by_x}]
        if self.region.sums:
            constraints.append({"type": "ineq", "fun": lambda x: self.headroom(x[:-1] * steps)})
        start = np.append(self.first / steps, self.score(self.first))
        found = minimize(
            lambda x: -x[-1],
            start,
            jac=lambda x: -np.eye(len(x))[-1],
            method="SLSQP",
            bounds=Bounds(np.append(self.low / steps, -np.inf), np.append(self.high / steps, np.inf)),
            constraints=constraints,
            options={"ftol": 1e-6},
        )
        return found.x[:-1] * steps, (found.nfev + found.njev) * len(self.links)


BENCHES = {"throughput": ThroughputBench, "min-margin": MarginBench}


def compare_methods(scenario, seeds):
    bench = BENCHES[scenario.design.objective](scenario)
    bench.compile()
    methods = {"ours: SLSQP, default starts": bench.ours, "ours, one start": partial(bench.ours, starts=1)}
    print(f"{'Method':40}{bench.heading:>9}{'Solves':>8}{'Seconds':>9}")
    print(f"{'the start':40}{bench.score(bench.first):9.3f}")
    for name, method in (methods | bench.methods()).items():
        start = time.perf_counter()
        point, solves = method()
        print(f"{name:40}{bench.score(point):9.3f}{solves:8}{time.perf_counter() - start:9.1f}", flush=True)
    if seeds:
        # From the scenario's own pumps every seed shares its first start, so begin each from random wavelengths.
        wavelengths = bench.variables.kinds == Kind.WAVELENGTH
        scores = []
        for seed in range(seeds):
            drawn = np.random.default_rng(seed).uniform(bench.low, bench.high)
            bench.first = bench.region.inside(np.where(wavelengths, drawn, bench.first))
            scores.append(bench.score(bench.ours(seed=seed)[0]))
        print(f"ours, from {seeds} random sets of wavelengths: {min(scores):.3f} to {max(scores):.3f} {bench.heading}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario", nargs="?", default=files("jaxisrs.examples") / "design-scl.toml")
    parser.add_argument("--only", choices=["command", "methods"])
    parser.add_argument("--seeds", type=int, default=0, help="also search from this many random sets of wavelengths")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    scenario = ji.load(arguments.scenario)
    if scenario.design is None or scenario.design.objective not in BENCHES:
        parser.error("the scenario needs an [optimize] table whose objective is 'throughput' or 'min-margin'")
    if arguments.only != "methods":
        time_command(arguments.scenario)
    if arguments.only != "command":
        compare_methods(scenario, arguments.seeds)


if __name__ == "__main__":
    main()
