"""The one door through which every code enters a link."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

import ldpc
from ldpc.runtime.checks import check_integer
from ldpc.runtime.sharding import varying
from mpmht_jax.core.flax_modules import is_linen
from mpmht_jax.core.own_parts import Bound, parameters, ready, unbind
from mpmht_jax.core.part import offers

_LDPC = ldpc.Code | ldpc.Transport


class Encodes(Protocol):
    """The least that a code of the user's has: it turns `bits[..., k]` into `[..., n]`."""

    @property
    def k(self) -> int: ...

    @property
    def n(self) -> int: ...

    def encode(self, bits: jax.Array, /) -> jax.Array: ...


class Decodes(Protocol):
    """A code that turns `llr[..., n]` into posteriors `[..., k]`, or into a `Decoding`."""

    def decode(self, llr: jax.Array, /) -> Any: ...


class HasBitOrder(Protocol):
    """A code that brings its own bit order, if this is True."""

    @property
    def ordered(self) -> bool: ...


@dataclass(frozen=True)
class Uncoded:
    """Stands in for a code: a block is `n` payload bits, decided by the detector alone."""

    n: int

    def __post_init__(self) -> None:
        check_integer("n", self.n, 1, 2**20)

    @property
    def k(self) -> int:
        """The payload bits of a block."""
        return self.n

    @property
    def name(self) -> str:
        """The text that `--code` takes."""
        return f"uncoded:{self.n}"

    def encode(self, bits: jax.Array) -> jax.Array:
        """The bits as they are."""
        return bits


class Decoding(NamedTuple):
    """What a link reads of a decoder's result.

    Several passes need `extrinsic[..., n]`. Kept messages need a `state` whose arrays lead with the
    frames, and end a frame's passes once it has `converged[...]`. HARQ reads `crc_ok[...]`, and a
    run keeps `iterations[...]`.
    """

    llr: jax.Array
    bits: jax.Array
    extrinsic: jax.Array | None = None
    state: Any = None
    converged: jax.Array | None = None
    crc_ok: jax.Array | None = None
    iterations: jax.Array | None = None

    @property
    def verdict(self) -> "Decoding":
        """Without what only a further pass needs."""
        return Decoding(self.llr, self.bits, crc_ok=self.crc_ok, iterations=self.iterations)


def checked_code(code: Any) -> Any:
    """Require a code, and return it in the form in which it is kept."""
    code = unbind(code)
    code = Bound(code, {}) if is_linen(code) else code
    if isinstance(code, _LDPC):
        return code
    if isinstance(code, type | str) or not offers(code, Encodes):
        raise ValueError(
            f"code={code!r:.80} is not a code; pass one such as ldpc.nr_code(1152, 2304), "
            "mj.Uncoded(n), or an object with k, n, encode and decode"
        )
    for size in ("k", "n"):
        check_integer(f"the code's {size}", getattr(code, size), 1, 2**20)
    return code


def keeps_order(code: Any) -> bool:
    """Whether the bits go to the mapper as the code gives them, and not randomly interleaved."""
    return isinstance(code, Uncoded) or (offers(code, HasBitOrder) and bool(code.ordered))


def code_name(code: Any) -> str:
    """How tables and plots call a code."""
    kind = type(code.module if isinstance(code, Bound) else code).__name__
    return str(getattr(code, "name", None) or f"{kind}:{code.k}:{code.n}")


def encode(code: Any, bits: jax.Array) -> jax.Array:
    """From `bits[..., k]` to the sent bits `[..., n]`, as uint8."""
    rows = jax.lax.collapse(bits, 0, bits.ndim - 1)
    sent = ldpc.encode(code, rows) if isinstance(code, _LDPC) else ready(code).encode(rows)
    _check_shape("encode", sent, (len(rows), code.n))
    return jnp.asarray(sent).astype(bool).astype(jnp.uint8).reshape(*bits.shape[:-1], code.n)


def decode(code: Any, llr: jax.Array, usual: dict[str, Any], chosen: dict[str, Any]) -> Any:
    """Call the code's own decoder with the `chosen` settings, and those `usual` ones it takes."""
    if isinstance(code, _LDPC):
        if chosen.get("state", True) is None:
            chosen = chosen | {"state": ldpc.DecoderState()}
        return ldpc.decode(code, llr, **usual | chosen)
    if not offers(code, Decodes):
        raise ValueError(
            f"{code_name(code)} cannot be decoded; use one pass, or give the link a code that has "
            "a decoder"
        )
    for name in (name for name in chosen if not takes_setting(code, name)):
        shown = "keep_messages" if name == "state" else f"{name}={chosen[name]}"
        raise ValueError(
            f"{shown} has no effect on {code_name(code)}, whose decode does not take "
            "it; leave it out of the Decoder"
        )
    taken = {name: value for name, value in usual.items() if takes_setting(code, name)}
    return ready(code).decode(llr, **taken | chosen)


def takes_setting(code: Any, name: str) -> bool:
    """Whether the code's own decoder has the argument `name`. An LDPC code's has them all."""
    if isinstance(code, _LDPC):
        return True
    taken = parameters(code.decode) if offers(code, Decodes) else {}
    return any(p.name == name or p.kind is p.VAR_KEYWORD for p in taken.values())


def as_decoding(result: Any, code: Any, batch: tuple[int, ...]) -> Decoding:
    """A decoder's result: posterior LLRs `[..., k]`, or an object that has them as `llr`."""
    llr = getattr(result, "llr", result)
    _check_shape("decode", llr, (*batch, code.k))
    if not jnp.issubdtype(llr.dtype, jnp.floating):
        raise ValueError(f"decode returned {llr.dtype}; return LLRs, ln P(0)/P(1), and not bits")
    bits = jnp.asarray(getattr(result, "bits", llr < 0), jnp.uint8)
    found = Decoding(llr, bits, *(getattr(result, name, None) for name in Decoding._fields[2:]))
    # A user's result may mean something else by that name, such as the LLRs after each iteration.
    count: Any = found.iterations
    fits = isinstance(count, int) or getattr(count, "shape", None) in ((), batch)
    count = varying(jnp.full(batch, count, float), llr) if fits else None
    return found._replace(iterations=count)


def _check_shape(step: str, result: Any, wanted: tuple[int, ...]) -> None:
    if getattr(result, "shape", None) != wanted:
        got = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise ValueError(f"{step} returned {got}; it must return an array of shape {wanted}")
