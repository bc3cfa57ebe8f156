"""Several processes acting as one: they take the same branches, and they fail together.

A process reports an error in a round of messages. It marks the report `failed` if it has broken off
the job, so that others may never come to that round; `gone` if it is about to exit by force; and
`ended` if its program is over.
"""

import atexit
import functools
import math
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

import jax

from ldpc.runtime.text import read_text
from mpmht_jax.core.messages import Messages, Rounds, coordinator

_GRACE = 3.0  # seconds that a process gets to hear of a failure without being stopped by force
_PATIENCE = 8.0  # seconds after which one that does not answer a failure counts as dead
_inside = threading.Event()


def is_leader() -> bool:
    """Whether this is the one process that reads, writes and prints."""
    return jax.process_index() == 0


def from_leader(decide: Callable[[], Any]) -> Any:
    """Call `decide` in the leader alone; all processes get its JSON result, or its error.

    Clocks and disks differ between hosts, yet all must take the same branch.
    """
    return from_all(decide.__qualname__, decide if is_leader() else lambda: None)[0]


def from_all(step: str, produce: Callable[[], Any] = lambda: None) -> list[Any]:
    """The JSON results of `produce` in every process. If it fails in any, all raise its error."""
    if jax.process_count() == 1:
        return [produce()]
    try:
        value = produce()
    except Exception as error:
        _rounds().exchange(_report(error), _patience)
        raise
    messages = _rounds().exchange({"step": step, "value": value}, _patience)
    for message in messages.values():
        if "error" in message:
            raise KeyboardInterrupt if message["interrupt"] else ValueError(message["error"])
    for process, message in messages.items():
        if message["step"] != messages[0]["step"]:
            raise ValueError(
                f"process {process} is at {message['step']} and process 0 at "
                f"{messages[0]['step']}; give all the same command, study file and release"
            )
    return [message["value"] for message in messages.values()]


@contextmanager
def leaders_copy(path: Path) -> Iterator[Path]:
    """Where this process can read the text file that the leader has at `path`."""
    if jax.process_count() == 1:
        yield path
        return
    text = from_leader(lambda: read_text(path, 2**31))
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.name)).write_text(text, "utf-8")
        yield path if is_leader() else copy


@contextmanager
def together() -> Iterator[None]:
    """A job of all processes. If it fails in one, it soon ends in all, with that one's message."""
    if jax.process_count() == 1 or _inside.is_set():
        yield
        return
    _avoid_cached_programs()
    over = threading.Event()
    _inside.set()
    try:
        from_all("the start of a job")
        threading.Thread(target=_watch, args=(over,), daemon=True).start()
        yield
        from_all("the end of a job")
    except BaseException as error:
        over.set()
        if (silent := _announce(_report(error))) and isinstance(error, Exception):
            raise ConnectionError(
                f"process {silent[0]} has stopped answering, and was probably killed; the same "
                f"command resumes the work. It showed as: {error!s:.300}"
            ) from error
        raise
    finally:
        over.set()
        _inside.clear()


@functools.cache
def _rounds() -> Rounds:
    atexit.register(_say_goodbye)
    return Rounds()


def _avoid_cached_programs() -> None:
    # On CPUs only the leader ever finds a program in the cache, so no time is saved. With JAX
    # 0.12.1, its copy and the others' fresh ones would wait for each other in a collective.
    if jax.default_backend() == "cpu" and jax.config.values["jax_enable_compilation_cache"]:
        jax.config.update("jax_enable_compilation_cache", False)
        coordinator().reset_cache()


def _report(error: BaseException) -> dict[str, Any]:
    text = str(error).split("\n--------------------")[0]
    if not isinstance(error, ValueError | OSError):
        text = f"{type(error).__name__}: {text}"
    if not text.startswith("process "):  # or it has come from another
        text = f"process {jax.process_index()}: {text}"
    return {"error": text, "interrupt": isinstance(error, KeyboardInterrupt)}


def _patience(messages: Messages) -> float:
    return _PATIENCE if any("failed" in message for message in messages.values()) else math.inf


def _announce(report: dict[str, Any]) -> list[int]:
    """Repeat `report` until every process has left the job. Returns those that never answer."""
    while True:
        messages = _rounds().exchange(report | {"failed": True}, _patience)
        silent = [process for process in range(jax.process_count()) if process not in messages]
        if silent or any("gone" in message for message in messages.values()):
            atexit.register(_exit, report)  # JAX's own way out would wait minutes for the missing
            return silent
        if all("failed" in message or "ended" in message for message in messages.values()):
            return []


def _watch(over: threading.Event) -> None:
    """End this process if another has failed, and this one waits for it on the devices.

    No exception can reach a thread that is inside a collective.
    """
    rounds = _rounds()
    with suppress(jax.errors.JaxRuntimeError):  # the coordinator is gone, and JAX ends the process
        while not over.wait(0.25):
            report = next((m for m in rounds.waiting().values() if "failed" in m), None)
            if report is None or over.wait(_GRACE):
                continue
            with rounds.lock:
                if not over.is_set():
                    text = "Interrupted." if report["interrupt"] else f"Error: {report['error']}"
                    print(f"\n{text}", file=sys.stderr, flush=True)
                    rounds.exchange(report | {"gone": True}, _patience)
                    _exit(report)


def _exit(report: dict[str, Any]) -> NoReturn:
    try:
        sys.stdout.flush()
        # The coordinator lives in the leader, and the others abort without a word when it goes.
        _rounds().exchange(report | {"gone": True}, lambda _: _GRACE if is_leader() else 0)
        time.sleep(0.5 if is_leader() else 0)
    finally:
        os._exit(128 + signal.SIGINT if report["interrupt"] else 1)


def _say_goodbye() -> None:
    """Turn away any process that goes on to another job, rather than leave it waiting."""
    message = _report(ValueError("its program has ended; see its output")) | {"ended": True}
    while jax.distributed.is_initialized():
        messages = _rounds().exchange(message, _patience).values()
        if len(messages) < jax.process_count() or all("ended" in other for other in messages):
            return
