"""Rounds of JSON messages between processes, through the store of JAX's coordinator.

Unlike a collective on the devices, a round compiles nothing, and can be interrupted or given up.
"""

import json
import math
import threading
import time
from collections.abc import Callable
from typing import Any

import jax

from ldpc.runtime import internals

Messages = dict[int, dict[str, Any]]  # by process


def coordinator() -> Any:
    """The parts of JAX that several processes need."""
    return internals.required("coordinator", "a job of several processes")


class Rounds:
    """One process's place in the sequence of rounds, which all processes go through."""

    def __init__(self) -> None:
        self.next = 0
        self.lock = threading.RLock()

    def waiting(self) -> Messages:
        """What others have already sent in the round that this process will join next."""
        return _read(self.next)

    def exchange(
        self, message: dict[str, Any], patience: Callable[[Messages], float] = lambda _: math.inf
    ) -> Messages:
        """Send `message` and return everyone's, or those that came within `patience` seconds."""
        with self.lock:
            number, me, client = self.next, jax.process_index(), coordinator().store()
            client.key_value_set(f"mpmht/{number}/{me}", json.dumps(message))
            self.next += 1
            deadline, pause = math.inf, 1e-4
            while len(messages := _read(number)) < jax.process_count():
                deadline = min(deadline, time.monotonic() + patience(messages))
                if time.monotonic() >= deadline:
                    return messages
                time.sleep(pause := min(1.5 * pause, 0.05))
            if number:  # everyone has come this far, and so has read the round before
                client.key_value_delete(f"mpmht/{number - 1}/{me}")
            return messages


def _read(number: int) -> Messages:
    entries = coordinator().store().key_value_dir_get(f"mpmht/{number}/")
    return dict(sorted((int(key.rsplit("/", 1)[1]), json.loads(text)) for key, text in entries))
