"""Starting real processes, alone or joined on the loopback address."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager

# Gloo is kept on the loopback address, whatever this host's name resolves to.
_PRELUDE = """
import functools, signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
from jaxlib import _jax
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
"""


@contextmanager
def launcher(program):
    """Yields a function that starts `program` with arguments. None outlives the context."""

    def start(*arguments, devices=1, cwd=None):
        environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        environment |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        # A pipe could fill up and block one process while the test waits for the other.
        log = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        command = [sys.executable, "-c", _PRELUDE + program, *map(str, arguments)]
        process = subprocess.Popen(command, env=environment, cwd=cwd, stdout=log, stderr=log)
        stack.callback(process.wait)
        stack.callback(process.kill)
        process.log = log
        return process

    with ExitStack() as stack:
        yield start


def pair(start, first, second, devices=1, folders=(None, None)):
    """Two joined processes, each with its own arguments and working folder."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        joined = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2]
    return [
        start(*joined, "--process-id", i, *arguments, devices=devices, cwd=folders[i])
        for i, arguments in enumerate((first, second))
    ]


def output(process):
    return os.pread(process.log.fileno(), 2**24, 0).decode()  # leaves the writer's place alone


def finish(process, status=0, seconds=300):
    """Wait for the exit `status`, and return what was printed."""
    try:
        process.wait(seconds)
    finally:
        assert process.returncode == status, output(process)
    return output(process)
