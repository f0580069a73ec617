"""Batches on a GPU, on several devices and on several machines, as far as one CPU can show."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import jax
import numpy as np
import pandas as pd
import pytest
from folders import FIXTURES
from jax.sharding import Mesh

import jaxisrs as ji
from jaxisrs.batch.chunks import evaluate_chunk, own_points
from jaxisrs.snr.evaluation import runnable

LINE = FIXTURES / "batch-version-1/line.toml"
LINK = ji.load(LINE).link
MW = np.random.default_rng(0).uniform(0, 200, (300, 3))
START = f"""
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
import jaxisrs as ji
link, mw = ji.load({str(LINE)!r}).link, np.random.default_rng(0).uniform(0, 200, (300, 3))
"""
COMMAND = ["-m", "jaxisrs", "batch", LINE, "--random"]


def lowered(function, *arguments, platform="cuda"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.interface
@pytest.mark.parametrize(
    "model", ["closed-form", *(pytest.param(each, marks=pytest.mark.slow) for each in ("integral", "egn"))]
)
def test_value_gradient_and_batch_lower_for_cuda_with_no_host_callback(model):
    nli = ji.Integral().prepare(LINK) if model == "integral" else model
    task, mesh = (LINK, runnable(ji.Model(nli))), Mesh(np.array(jax.devices()[:1]), ("devices",))

    def throughput(mw):
        return ji.evaluate(LINK.with_pump_powers(mw), nli=nli).throughput_tbps

    def chunk(task, points, wanted):
        return evaluate_chunk(*task, None, 33, points, wanted, mesh, 16)

    for text in (
        lowered(throughput, MW[0]),
        lowered(jax.grad(throughput), MW[0]),
        lowered(chunk, task, own_points(LINK, 16), np.ones(16, bool)),
    ):
        assert "stablehlo.while" in text
        assert not [word for word in ("callback", "lapack", "stablehlo.send", "outfeed") if word in text]
    assert "callback" in lowered(lambda x: jax.pure_callback(np.sin, x, x), MW[0], platform="cpu")


@contextmanager
def started(*words, devices=1):
    # gRPC would send even loopback traffic to a proxy.
    environment = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, *map(str, words)]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        try:
            yield child
        finally:
            child.kill()


def finish(child, status=0):
    out, err = child.communicate(timeout=900)
    assert child.returncode == status, err
    assert "Traceback" not in err
    return out + err


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def run_pair(first, second, status=0):
    processes = ["--coordinator", free_address(), "--processes", 2, "--process-id"]
    with started(*COMMAND, *first, *processes, 0) as one, started(*COMMAND, *second, *processes, 1) as other:
        return finish(one, status), finish(other, status)


@pytest.mark.slow
def test_a_batch_is_sharded_over_simulated_devices(tmp_path):
    script = """
from jaxisrs.batch import chunks
def watched(link, model, vary, nodes, points, wanted, *rest, run=chunks.evaluate_chunk):
    outcome = run(link, model, vary, nodes, points, wanted, *rest)
    shards = outcome.result.converged.addressable_shards
    print({shard.device.id: int((shard.data & wanted[shard.index]).sum()) for shard in shards})
    return outcome
chunks.evaluate_chunk = watched
np.save(sys.argv[1], ji.evaluate_batch(link, pump_powers_mw=mw[:200]).snr_db)
"""
    with started("-c", START + script, tmp_path / "snr.npy", devices=3) as child:
        assert finish(child).splitlines()[:2] == ["{0: 64, 1: 64, 2: 64}", "{0: 3, 1: 3, 2: 2}"]
    expected = ji.evaluate_batch(LINK, pump_powers_mw=MW[:200]).snr_db
    np.testing.assert_allclose(np.load(tmp_path / "snr.npy"), expected, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_two_processes_share_evaluate_batch(tmp_path):
    script = """
address, index = sys.argv[1], int(sys.argv[2])
from jaxisrs.batch import chunks, evaluation
evaluation._PIECE_BYTES = 10_000
count = []
def watched(link, model, vary, nodes, points, wanted, *rest, run=chunks.evaluate_chunk):
    count.append(wanted.sum())
    return run(link, model, vary, nodes, points, wanted, *rest)
chunks.evaluate_chunk = watched
np.save(sys.argv[3], ji.evaluate_batch(link, pump_powers_mw=mw, distributed=True).snr_db)
print("evaluated", sum(count))
try:
    ji.evaluate_batch(link, pump_powers_mw=mw + index, distributed=True)
except ji.InputError as error:
    print(error)
"""
    join = """
import sys, jax
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(
    sys.argv[1], 2, int(sys.argv[2]), cluster_detection_method="deactivate", coordinator_bind_address=sys.argv[1]
)
"""
    words = "-c", join + START + script, free_address()
    with started(*words, 0, tmp_path / "0.npy") as one, started(*words, 1, tmp_path / "1.npy", devices=2) as other:
        said = finish(one), finish(other)
    expected = ji.evaluate_batch(LINK, pump_powers_mw=MW).snr_db
    for index, share in enumerate((100, 200)):
        assert f"evaluated {share}\nprocess 1 has other input" in said[index]
        np.testing.assert_allclose(np.load(tmp_path / f"{index}.npy"), expected, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_two_processes_write_and_resume_what_one_does(tmp_path):
    alone, shared, unused = (tmp_path / name for name in ("alone.csv", "shared.csv", "unused.csv"))
    with started(*COMMAND, 301, "-o", alone) as child:
        finish(child)
    shared.write_bytes(alone.read_bytes()[:5000])
    assert "resuming" in run_pair([301, "-o", shared], [301, "-o", unused])[0]
    assert shared.read_bytes() == alone.read_bytes()
    assert not unused.exists()


@pytest.mark.slow
def test_a_fault_in_one_process_ends_both(tmp_path):
    output = ["-o", tmp_path / "out.csv"]
    assert all("process 1 has other input" in said for said in run_pair([5, *output], [6, *output], 2))
    nowhere = [5, "-o", tmp_path / "missing" / "out.csv"]
    assert all("there is no folder" in said for said in run_pair(nowhere, [5, *output], 2))
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_batch_resumes_with_no_row_lost_or_doubled(tmp_path, how):
    whole, killed = tmp_path / "whole.csv", tmp_path / "killed.csv"
    with started(*COMMAND, 1200, "-o", killed) as child:
        while child.poll() is None and not (killed.exists() and killed.stat().st_size > 30_000):
            time.sleep(0.005)
        child.send_signal(how)
        finish(child, -how if how == signal.SIGKILL else 130)
    assert 0 < len(pd.read_csv(killed)) < 1200
    for path in (killed, whole):
        with started(*COMMAND, 1200, "-o", path) as child:
            assert ("resuming" in finish(child)) == (path == killed)
    assert killed.read_bytes() == whole.read_bytes()
    assert pd.read_csv(killed).point.tolist() == list(range(1200))
