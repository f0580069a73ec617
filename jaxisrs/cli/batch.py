"""`jaxisrs batch`, and the devices and machines that it runs on."""

import os
import re
import signal
import socket
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from jaxisrs.cli.console import check_ending, reporting
from jaxisrs.cli.options import NliOption, ScenarioFile, start_jax
from jaxisrs.errors import InputError
from jaxisrs.io.files import refusing
from jaxisrs.text import shown

_MOST_CPU_DEVICES = 64
_MOST_RANDOM_POINTS = 10**12


def batch(
    file: ScenarioFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The CSV file to write, or to resume.", readable=False)
    ],
    points: Annotated[
        Path | None,
        typer.Argument(
            metavar="POINTS",
            help="A table with a row for each point, and columns such as pump_1_mw, pump_1_nm and launch_dbm.",
            readable=False,
        ),
    ] = None,
    random: Annotated[
        int | None, typer.Option(metavar="N", help="Draw N points within the limits of [optimize].")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Seeds --random, in place of the scenario's seed.")] = None,
    nli: NliOption = None,
    keys: Annotated[
        str, typer.Option(metavar="KEY,...", help="The results to write for each channel, or 'none', or 'all'.")
    ] = "snr_db",
    float32: Annotated[bool, typer.Option("--float32", help="Compute in single precision, as suits a GPU.")] = False,
    restart: Annotated[bool, typer.Option("--restart", help="Replace the output, and do not resume it.")] = False,
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="For several machines: the address of process 0.")
    ] = None,
    processes: Annotated[int | None, typer.Option(min=1, max=100_000, help="How many processes take part.")] = None,
    process_id: Annotated[int | None, typer.Option(min=0, help="This process's number, from 0.")] = None,
    bind: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where process 0 listens, if not at --coordinator.")
    ] = None,
) -> None:
    """Evaluate many pump and launch settings. Run it again to resume."""
    with reporting():
        with refusing(f"{output}: cannot be written"):
            if restart or not (output.is_file() and output.stat().st_size):  # else its content decides
                check_ending(output, ".csv")
        if (points is None) == (random is None):
            raise InputError("give either a table of points or --random N")
        if random is not None and not 1 <= random <= _MOST_RANDOM_POINTS:
            raise InputError(f"--random {random}: expected from 1 to {_MOST_RANDOM_POINTS:,} points")
        if seed is not None and random is None:
            raise InputError("--seed goes with --random")
        start_jax()
        _use_every_core()
        distributed = _join_processes(coordinator, processes, process_id, bind)
        import jax

        from jaxisrs.cli.batch_run import Job, run

        with jax.enable_x64(not float32):
            run(partial(Job, file, points, random, seed, nli, keys), output, restart, distributed)


def _use_every_core() -> None:
    """One link is too small to keep several cores busy, so make each core a device, unless the user has chosen."""
    import jax

    if jax.config.values["jax_num_cpu_devices"] < 0 and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        with suppress(RuntimeError):  # the caller has started JAX already
            jax.config.update("jax_num_cpu_devices", min(cores, _MOST_CPU_DEVICES))


def _join_processes(coordinator: str | None, processes: int | None, process_id: int | None, bind: str | None) -> bool:
    """Join the other processes, if there are any. It looks for no cluster, and listens only where it is told to."""
    if (coordinator, processes, process_id, bind) == (None,) * 4:
        return False
    if coordinator is None or processes is None or process_id is None:
        raise InputError("several machines need all of --coordinator, --processes and --process-id")
    if process_id >= processes:
        raise InputError(f"--process-id {process_id}: with --processes {processes}, expected 0 to {processes - 1}")
    _host_and_port("--coordinator", coordinator)
    if process_id == 0:
        _check_free("--bind" if bind else "--coordinator", bind or coordinator)
    import jax

    jax.config.update("jax_cpu_collectives_implementation", None)  # unused, and they would listen on a port each
    # Let a signal end the process at once, and not wait for the others. The output is safe at any moment.
    jax.config.update("jax_enable_preemption_service", False)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind or coordinator,
    )
    return True


def _host_and_port(option: str, address: str) -> tuple[str, int]:
    found = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):([0-9]{1,5})", address)
    if not found or not 0 < int(found[3]) < 2**16:
        raise InputError(f"{option} {shown(address)}: expected HOST:PORT")
    return found[1] or found[2], int(found[3])


def _check_free(option: str, address: str) -> None:
    """JAX would crash on an address that it cannot listen on."""
    host, port = _host_and_port(option, address)
    try:
        family, *_, found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        socket.create_server(found, family=family).close()
    except (OSError, UnicodeError) as error:
        reason = (getattr(error, "strerror", None) or str(error)).partition(" (while")[0]
        raise InputError(f"{option} {address}: process 0 cannot listen there: {reason}") from None
