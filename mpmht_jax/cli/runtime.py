"""Setting up JAX for a command: cores, hosts and the compilation cache."""

import atexit
import functools
import gc
import io
import ipaddress
import os
import re
import signal
import socket
import sys
import warnings
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import click
import platformdirs

_HOST_FLAGS = ("distributed", "coordinator", "processes", "process_id")
_SILENCE_SECONDS = 20  # after which a process counts as dead; JAX would wait for 100


def start() -> None:
    """Prepare JAX, once in a process."""
    params = click.get_current_context().find_root().params
    _start(*(params[name] for name in _HOST_FLAGS))


def all_hosts(ctx: click.Context) -> AbstractContextManager[None]:
    """Join the hosts before anything else, so that all hear of any error, even in the flags."""
    alone = all(ctx.params[name] is None or ctx.params[name] is False for name in _HOST_FLAGS)
    if alone or {*ctx.args} & {*ctx.help_option_names}:
        return nullcontext()
    start()
    from mpmht_jax.core.hosts import together

    return together()


def escape_missing_characters() -> None:
    """Let a stream whose encoding lacks a character, such as a redirected one on Windows, go on."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(text: Any = "") -> None:
    """Print once, however many processes there are."""
    from mpmht_jax.core.hosts import is_leader

    if is_leader():
        click.echo(str(text))


@functools.cache
def _start(
    distributed: bool, coordinator: str | None, count: int | None, index: int | None
) -> None:
    by_hand = [coordinator, count, index]
    if any(value is not None for value in by_hand) and (None in by_hand or index >= count):  # type: ignore[operator]
        raise click.UsageError(
            "give --coordinator HOST:PORT, --processes N and a --process-id below N together"
        )
    bind = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
    if coordinator and index == 0 and not bind:
        _check_reachable(coordinator)
    gc.set_threshold(100_000)  # Importing and tracing make many objects, and little garbage.
    atexit.register(gc.freeze)
    import jax

    from ldpc.runtime.backend import kernels_built
    from mpmht_jax.core.devices import use_all_cores

    with suppress(RuntimeError):  # called from a program that has already started its devices
        use_all_cores()
    # The cache only ever saves time, so a damaged or read-only one is no news.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("mpmht-jax") / "compiled"
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", 2**30)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    if distributed or coordinator:
        # Without a bind address the coordinator would listen on every interface.
        jax.distributed.initialize(
            coordinator,
            count,
            index,
            coordinator_bind_address=bind or coordinator,
            heartbeat_timeout_seconds=_SILENCE_SECONDS,
        )
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # JAX would only take note of a `kill`
    if not kernels_built() and jax.default_backend() == "cpu" and jax.process_index() == 0:
        click.echo(
            "Note: the CPU kernels are not built, so this runs on the slower JAX path. "
            "Install a C++17 compiler, then install mpmht-jax again.",
            err=True,
        )


def _check_reachable(coordinator: str) -> None:
    """Refuse to listen on loopback under a name that other hosts would use, as Debian's own is."""
    host, _, port = coordinator.rpartition(":")
    if re.fullmatch(r"(?i)localhost\.?|[\d.]*|.*:.*", host):
        return
    try:
        addresses = [found[4][0] for found in socket.getaddrinfo(host, None)]
    except socket.gaierror:  # JAX names that fault itself.
        return
    if all(ipaddress.ip_address(address).is_loopback for address in addresses):
        raise click.UsageError(
            f"the coordinator {host} resolves to the loopback address {addresses[0]} here, so no "
            "other host can join; give this host's network address in --coordinator or in "
            f"JAX_COORDINATOR_BIND_ADDRESS, as ADDRESS:{port}, or use localhost:{port} for one host"
        )
