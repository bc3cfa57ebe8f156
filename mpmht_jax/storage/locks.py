"""One writer at a time, on file systems with and without flock."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ldpc.runtime.checks import user_path

LEASE_SECONDS = 10.0
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_held: dict[Any, Path] = {}


@contextmanager
def sole_writer(target: Path, lock_file: Path) -> Iterator[None]:
    """Refuse a second writer of `target`. The lock of a process that has died is free."""
    try:
        lock = _acquire(user_path(lock_file))
    except TimeoutError:
        raise ValueError(
            f"another process is writing {target}; wait for it, or choose another place"
        ) from None
    except OSError as error:
        raise OSError(
            f"cannot write {target}: {error.strerror or error}; choose another place"
        ) from error
    _held[lock] = target
    try:
        yield
    finally:
        del _held[lock]
        lock.release()


def require_locks_held() -> None:
    """Stop a writer that was suspended for so long that another took it for dead."""
    for lock, target in list(_held.items()):
        if getattr(lock, "compromise", None):
            raise ValueError(
                f"this process has lost its lock on {target}, which another may be writing; "
                "repeat the command once that one has ended"
            )


def _acquire(file: Path) -> Any:
    import filelock

    file.parent.mkdir(parents=True, exist_ok=True)
    lock: filelock.BaseFileLock = filelock.FileLock(file, fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        # One node cannot ask whether a process lives on another, but it can watch it renew a lease.
        lock = filelock.SoftFileLease(
            f"{file}.lease", lease_duration=LEASE_SECONDS, heartbeat_interval=LEASE_SECONDS / 5
        )
        lock.acquire(timeout=1.5 * LEASE_SECONDS)
    return lock
