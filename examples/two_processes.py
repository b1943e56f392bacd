"""Least squares over two processes, each of which holds only its own rows.

    python examples/two_processes.py

The script starts both processes on this machine, and they talk over 127.0.0.1 only. On a cluster,
run `work` on every host, with the address of the first in place of `join`'s.
"""

import argparse
import contextlib
import faulthandler
import os
import socket
import subprocess
import sys
import time

PROCESSES, COLUMNS, HOST = 2, 8, "127.0.0.1"
# Everything stops by itself after this long, whatever happens.
TIMEOUT_SECONDS = 900


def listening_hosts() -> set[str]:
    """The addresses on which this process accepts TCP connections."""
    hosts = set()
    for descriptor in map(int, os.listdir("/dev/fd")):
        with contextlib.suppress(OSError):  # Most descriptors are not sockets.
            own = socket.socket(fileno=descriptor)
            try:
                internet = own.family in (socket.AF_INET, socket.AF_INET6)
                if internet and own.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                    hosts.add(own.getsockname()[0].removeprefix("::ffff:"))
            finally:
                own.detach()
    return hosts


def join(process: int, port: int) -> None:
    """Connects this process to the other one."""
    import jax
    from jaxlib import _jax

    # Gloo would listen on the address of this machine's name, and JAX has no option to change it.
    make = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = lambda **options: make(**options | {"hostname": HOST})
    jax.distributed.initialize(
        f"{HOST}:{port}",
        PROCESSES,
        process,
        coordinator_bind_address=f"{HOST}:{port}",
        cluster_detection_method="deactivate",
        initialization_timeout=TIMEOUT_SECONDS,
        heartbeat_timeout_seconds=TIMEOUT_SECONDS,
        shutdown_timeout_seconds=TIMEOUT_SECONDS,
    )
    # That function is private, so check the effect. Gloo starts listening with the back end.
    jax.devices()
    if (hosts := listening_hosts()) - {HOST}:
        print(f"Stopping: JAX listens on {hosts}, and not only on {HOST}.", file=sys.stderr)
        os._exit(1)  # A normal exit would wait for the other process.
    print(f"Process {process} listens on: {' '.join(hosts)}\n", end="", flush=True)


def own_rows(process: int, rows: int) -> tuple:
    """The rows of one process. The true coefficients are 0, 1, 2, ..."""
    import numpy as np

    rng = np.random.default_rng(process)
    A = rng.standard_normal((rows, COLUMNS), np.float32)
    return A, A @ np.arange(COLUMNS, dtype=np.float32) + rng.standard_normal(rows, np.float32)


def work(rows: int, quick: bool) -> None:
    """What every process runs."""
    import jax
    import numpy as np
    from jax.experimental import multihost_utils

    import jaxsketch as js

    def report(name: str, values: object) -> None:
        if jax.process_index() == 0:
            print(f"{name:>16}:", *(f"{value:8.5f}" for value in np.asarray(values)), flush=True)

    key, local = jax.random.key(0), own_rows(jax.process_index(), rows)

    # The rows as one sharded array. Only the sketch crosses between the processes.
    sharding = jax.NamedSharding(jax.make_mesh((PROCESSES,), ("rows",)), jax.P("rows"))
    A, b = (jax.make_array_from_process_local_data(sharding, x) for x in local)
    fit = jax.jit(js.sketched_lstsq)(key, A, b)
    assert fit.ok
    report("sketched_lstsq", fit.x)
    report("error bound", fit.error_bound)
    if quick:
        return
    report("lstsq", jax.jit(js.lstsq)(key, A, b).x)

    # The same rows as two streams, which need not fit in memory or be equally long.
    state = js.streaming.init(key, 2**40, COLUMNS)
    state = js.streaming.consume(state, local, start=jax.process_index() * rows, progress=False)
    gathered = multihost_utils.process_allgather(state)
    states = [jax.tree.map(lambda x, i=i: x[i], gathered) for i in range(PROCESSES)]
    report("merged streams", js.streaming.solve(js.streaming.merge(*states)).x)


def launch(arguments: list[str]) -> None:
    """Starts the processes, and stops both if one fails or time runs out."""
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        port = probe.getsockname()[1]
    # A proxy must not get between the two.
    environment = {name: x for name, x in os.environ.items() if "_proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    command = [sys.executable, __file__, *arguments, "--port", str(port), "--process"]
    children = [subprocess.Popen([*command, str(i)], env=environment) for i in range(PROCESSES)]
    deadline = time.monotonic() + TIMEOUT_SECONDS
    try:
        while (codes := [child.poll() for child in children]) != [0] * PROCESSES:
            if any(codes) or time.monotonic() > deadline:
                sys.exit(f"The processes did not finish. Their exit codes: {codes}.")
            time.sleep(0.1)
    finally:
        for child in children:
            child.kill()
            child.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="fewer rows, and one solver")
    parser.add_argument("--process", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--port", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.process is None:
        launch(sys.argv[1:])
        return
    # This also ends a process whose parent was killed.
    faulthandler.dump_traceback_later(TIMEOUT_SECONDS, exit=True)
    join(options.process, options.port)
    work(10_001 if options.quick else 1_000_001, options.quick)


if __name__ == "__main__":
    main()
