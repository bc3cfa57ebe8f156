"""Long jobs at the terminal: progress with time left, and Ctrl-C between two steps."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from mpmht_jax.core.hosts import is_leader


def progress_bar(shown: bool, title: str, unit: str, done: int, total: int) -> tqdm:
    """A bar on standard error. In a log file it updates rarely."""
    return tqdm(
        desc=title,
        unit=unit,
        initial=done,
        total=total,
        disable=not (shown and is_leader()),
        mininterval=0.2 if sys.stderr.isatty() else 30,
        maxinterval=60,
        miniters=1,
        bar_format="{desc} |{bar:12}| {n}/{total} {unit}s, {elapsed}, {remaining} left{postfix}",
    )


@contextmanager
def deferred_interrupt() -> Iterator[Callable[[], None]]:
    """Hold Ctrl-C until the function that this yields is called; a second one acts at once.

    An exception raised at an arbitrary point can be swallowed by a finaliser, or split an update.
    """
    pressed = threading.Event()

    def note(*_: Any) -> None:
        if pressed.is_set():
            raise KeyboardInterrupt
        pressed.set()

    def raise_if_pressed() -> None:
        if pressed.is_set():
            raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    ours = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield raise_if_pressed
        raise_if_pressed()
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
