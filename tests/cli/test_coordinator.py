"""Where the coordinator may listen. Names and JAX's start are mocks, so no socket is opened."""

import socket

import jax
import pytest

HOSTS = {"own": ["127.0.1.1", "::1"], "both": ["127.0.1.1", "192.0.2.1"], "localhost": ["::1"]}


@pytest.fixture
def join(mpmht, monkeypatch):
    def resolve(host, port):
        if host == "unknown":
            raise socket.gaierror
        return [(0, 0, 0, "", (x, port)) for x in HOSTS.get(host, [host.strip("[]")])]

    def initialize(*_, coordinator_bind_address, **__):
        raise ValueError(f"started at {coordinator_bind_address}")

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    return lambda host, index=0: mpmht(
        f"--coordinator={host}:7000", "--processes=2", f"--process-id={index}", "bler", fails=True
    )


def test_a_name_for_loopback_is_refused_unless_another_address_is_bound(join, monkeypatch):
    assert "127.0.1.1 here, so no other host can join" in join("own")
    assert "started" in join("own", index=1)
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "192.0.2.1:7000")
    assert "started at 192.0.2.1:7000" in join("own")


@pytest.mark.parametrize("host", ["localhost", "127.0.1.1", "[::1]", "both", "unknown"])
def test_other_names_and_addresses_are_used(join, host):
    assert f"started at {host}:7000" in join(host)
