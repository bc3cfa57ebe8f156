"""Stored files: atomic writes by one writer at a time, and versioned JSON documents."""

import errno
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ldpc.runtime.checks import user_path
from ldpc.runtime.text import read_text

LEASE_SECONDS = 10.0
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_held: dict[Any, Path] = {}


FORMAT_VERSION = 2
MAX_DOCUMENT_BYTES = 2**31

PathLike = str | os.PathLike[str]
_waiting: ContextVar[tuple[Path, Callable[[], Mapping[Path, bytes]]] | None] = ContextVar(
    "waiting", default=None
)


def write_atomically(contents: Mapping[Path, bytes | Iterable[bytes]]) -> None:
    """Replace files in order, once all are on disk: a failed write leaves every old one whole."""
    require_locks_held()
    contents = {user_path(path): data for path, data in contents.items()}
    if (waiting := _waiting.get()) and any(waiting[0] in x.resolve().parents for x in contents):
        _waiting.set(None)
        contents = {**waiting[1](), **contents}
    drafts = {path: path.with_name(f".{path.name}.draft") for path in contents}
    try:
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                data = contents[path]
                file.writelines([data] if isinstance(data, bytes) else data)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            os.replace(draft, path)
    except OSError as error:
        raise OSError(
            f"cannot write {path}: {error.strerror or error}. What was saved before is intact; "
            "free some space, close any program that has it open, or choose another place"
        ) from error
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def holds(path: Path, data: bytes) -> bool:
    """Whether the file is there with this content, so that writing it would change nothing."""
    return path.is_file() and path.read_bytes() == data


@contextmanager
def written_along(folder: Path, files: Callable[[], Mapping[Path, bytes]]) -> Iterator[None]:
    """Write `files()` with the first write into `folder`, or else when the block has succeeded.

    A job writes only once it holds the folder's lock, and has found that it may add to it.
    """
    token = _waiting.set((folder.resolve(), files))
    try:
        yield
        unwritten = _waiting.get()
    finally:
        _waiting.reset(token)
    if unwritten:
        with suppress(OSError):  # A finished folder may be read-only.
            write_atomically(files())


def encode_document(kind: str, body: Mapping[str, Any]) -> bytes:
    """A JSON document of `kind`, with a line for each field and for each item of a list."""

    def entry(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "[\n  " + ",\n  ".join(json.dumps(item) for item in value) + "\n ]"
        return json.dumps(value)

    fields = {"format": kind, "format_version": FORMAT_VERSION, **body}
    lines = [f" {json.dumps(key)}: {entry(value)}" for key, value in fields.items()]
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


@contextmanager
def open_document(path: Path, kind: str, *more: str) -> Iterator[dict[str, Any]]:
    """Read a document of `kind`, or of `more`. A field that the caller cannot use is named."""
    try:
        document = json.loads(read_text(path, max_bytes=MAX_DOCUMENT_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON ({error}); restore it from a copy") from None
    if not isinstance(document, dict) or document.get("format") not in (kind, *more):
        raise ValueError(f'{path} lacks "format": "{kind}"; give a file that mpmht wrote as such')
    check_version(path, document.get("format_version"))
    try:
        yield document
    except (KeyError, TypeError, IndexError, AttributeError, ValueError, OverflowError) as error:
        cause = f"it has no field {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} cannot be used: {cause}") from None


def check_version(path: Path, version: Any) -> None:
    """Refuse a format that this release does not know."""
    if not isinstance(version, int | float):
        raise ValueError(f"{path} has format version {version!r}; write it as a plain number")
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads versions 1 "
            f"to {FORMAT_VERSION}; upgrade mpmht-jax"
        )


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
