"""Locks on a file system without flock, as Lustre and NFS can be mounted."""

import errno
import os
import signal
import time
from pathlib import Path

import pytest
from processes import finish, launcher, output

from mpmht_jax.core import documents as locks
from mpmht_jax.core.documents import encode_document, open_document, write_atomically

fcntl = pytest.importorskip("fcntl")

LEASE = 4.0
WRITER = f"""
import fcntl, pathlib, platform, socket, sys, time
def flock(*_):
    raise OSError(int(sys.argv[2]), "no flock here")
fcntl.flock = flock
socket.gethostname = platform.node = lambda: "another-node"
from mpmht_jax.core import documents
from mpmht_jax.core import documents as locks
locks.LEASE_SECONDS = {LEASE}
folder = pathlib.Path(sys.argv[1])
with locks.sole_writer(folder, folder / ".lock"):
    print("holding", flush=True)
    while True:
        documents.write_atomically({{folder / "counts": b"1"}})
        time.sleep(0.1)
"""


@pytest.fixture
def writer(request, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "LEASE_SECONDS", LEASE)
    with launcher(WRITER) as start:
        process = start(tmp_path, request.param)
        while "holding" not in output(process):
            assert process.poll() is None, output(process)
            time.sleep(0.05)
        yield process


@pytest.mark.parametrize("writer", [errno.ENOSYS], indirect=True)
@pytest.mark.slow
def test_a_live_writer_on_another_node_is_refused_and_a_dead_one_replaced(writer, tmp_path):
    with (
        pytest.raises(ValueError, match="another process"),
        locks.sole_writer(tmp_path, tmp_path / ".lock"),
    ):
        pass
    writer.kill()
    writer.wait()
    with locks.sole_writer(tmp_path, tmp_path / ".lock"):
        write_atomically({tmp_path / "counts": b"2"})
    assert (tmp_path / "counts").read_bytes() == b"2"


@pytest.mark.parametrize("writer", [errno.ENOLCK], indirect=True)
@pytest.mark.slow
def test_a_suspended_writer_stops_once_it_has_been_replaced(writer, tmp_path):
    writer.send_signal(signal.SIGSTOP)
    with locks.sole_writer(tmp_path, tmp_path / ".lock"):
        writer.send_signal(signal.SIGCONT)
        assert "lost its lock" in finish(writer, 1, 60)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    with locks.sole_writer(Path("~/a"), Path("~/a/.lock")):
        write_atomically({Path("~/a/b.json"): encode_document("kind", {"x": 1})})
    with open_document(Path("~/a/b.json"), "kind") as document:
        assert document["x"] == 1
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
