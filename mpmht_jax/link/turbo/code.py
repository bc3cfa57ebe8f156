"""The public class: argument checks, rate matching and the decoder's result."""

import bisect
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.decoding.options import MAX_ITERATIONS
from ldpc.runtime.arrays import checked_bits, checked_llr, working_type
from ldpc.runtime.backend import use_backend
from ldpc.runtime.checks import check_flag, check_integer, match_choice
from ldpc.runtime.programs import compiled
from ldpc.runtime.ranges import Range
from ldpc.runtime.sharding import varying
from mpmht_jax.link.turbo import trellis
from mpmht_jax.link.turbo.iteration import LIMIT, iterate
from mpmht_jax.link.turbo.trellis import TAIL, block_sizes, interleaver, sending_order
from mpmht_jax.signals.alike import permute

RULES = ("log-map", "max-log")
USUAL_FACTOR = 0.75
_FACTORS = Range(0, LIMIT)


class TurboDecoded(NamedTuple):
    """What `Turbo.decode` returns. If a codeword's input holds a NaN, all its LLRs are NaN.

    Attributes:
        bits: The decisions `[..., k]`, as uint8.
        llr: Their posteriors.
        converged: Whether both decoders decide on one codeword, with no bit at LLR 0, `[...]`.
        iterations: How many have run, `[...]`.
        sent_llr: The posteriors of the sent bits, `[..., n]`.
        extrinsic: What all the other inputs say about each of those.
        state: The second decoder's last message `[..., k]`, from which a later call can go on.
    """

    bits: jax.Array
    llr: jax.Array
    converged: jax.Array
    iterations: jax.Array
    sent_llr: jax.Array
    extrinsic: jax.Array
    state: jax.Array


@dataclass(frozen=True, init=False)
class Turbo:
    """One terminated code block of LTE's turbo code, without a CRC or a limit on its buffer.

    Attributes:
        k: One of the 188 block sizes, from 40 to 6,144.
        n: The sent bits, up to 2²⁰. Left out, they are the 3k + 12 of the three streams in turn.
        rv: The redundancy version, 0 to 3; None after construction if `n` was left out.
    """

    k: int
    n: int
    rv: int | None

    def __init__(self, k: int, n: int | None = None, rv: int | None = 0) -> None:
        sizes, k = list(block_sizes()), check_integer("k", k, 1)
        if k not in sizes:
            place = min(max(bisect.bisect(sizes, k), 1), len(sizes) - 1)
            raise ValueError(
                f"k={k} is no block size of the turbo code (TS 36.212, Table 5.1.3-3); the nearest "
                f"are {sizes[place - 1]} and {sizes[place]}"
            )
        if n is None or (rv is None and n == _length(k)):
            if rv:
                raise ValueError(f"rv={rv} has no effect without rate matching; give n too")
            n, rv = _length(k), None
        else:
            n = check_integer("n", n, 1, 2**20)
            rv = 0 if rv is None else check_integer("rv", rv, 0, 3)
        self.__dict__.update(k=k, n=n, rv=rv)

    @property
    def name(self) -> str:
        """The text that `--code` takes."""
        matched = f":{self.n}" * (self.rv is not None)
        return f"turbo:{self.k}{matched}" + f":rv={self.rv}" * bool(self.rv)

    def encode(self, bits: ArrayLike) -> jax.Array:
        """Encode and rate-match `[..., k]` zeros and ones to `[..., n]` uint8."""
        return _encode(self, checked_bits(bits, self.k))

    def decode(
        self,
        llr: ArrayLike,
        iterations: int = 6,
        rule: str = "log-map",
        factor: ArrayLike | None = None,
        early_stop: bool = True,
        state: ArrayLike | None = None,
        backend: str | None = None,
    ) -> TurboDecoded:
        """Decode `[..., n]` LLRs, ln P(0)/P(1), differentiably.

        Args:
            llr: Magnitudes above 32,768, infinity too, count as 32,768.
            iterations: The most that a codeword gets. Each runs both constituent decoders.
            rule: "log-map", which is sum-product on the trellis, or "max-log".
            factor: Scales the messages of "max-log"; 0.75 by default. It is a number,
                `[iterations]`, or `[iterations, 2]` with a column for each decoder. One out of
                range is an error; if traced, it gives NaN.
            early_stop: Stop each codeword once it has converged.
            state: An earlier result's, to go on from there with these LLRs.
            backend: "jax" forces the JAX reference.
        """
        llr = checked_llr(llr, self.n)
        iterations = check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        exact = match_choice("rule", rule, RULES) == "log-map"
        check_flag("early_stop", early_stop)
        if exact and factor is not None:
            raise ValueError(f"factor={factor!r:.60} has no effect on log-map; use rule max-log")
        factor = factor if factor is not None else 1.0 if exact else USUAL_FACTOR
        if (shape := np.shape(factor)) not in ((), (iterations,), (iterations, 2)):
            raise ValueError(
                f"factor has shape {shape}; use one number, [{iterations}] or [{iterations}, 2]"
            )
        factor = _FACTORS._replace(axes=len(shape)).check("factor", factor)
        if state is not None and np.shape(state) != (wanted := (*llr.shape[:-1], self.k)):
            raise ValueError(
                f"state has shape {np.shape(state)}, but these LLRs need {wanted}; pass the state "
                "of the same code and frames"
            )
        with use_backend(backend):
            return _decode(self, (iterations, exact, bool(early_stop)), llr, factor, state)


def _length(k: int) -> int:
    return 3 * k + 4 * TAIL


@compiled
def _encode(code: Turbo, bits: jax.Array) -> jax.Array:
    payload = bits.reshape(-1, code.k).astype(bool).astype(jnp.uint8)
    tail, parity = trellis.encode(permute(payload, interleaver(code.k)))
    codeword = jnp.concatenate([*trellis.encode(payload), parity, tail[:, code.k :]], axis=1)
    return _select(code, codeword).reshape(*bits.shape[:-1], code.n)


@compiled
def _decode(
    code: Turbo, settings: tuple[int, bool, bool], llr: jax.Array, factor: Any, state: Any
) -> TurboDecoded:
    (iterations, *choices), batch, dtype = settings, llr.shape[:-1], working_type(llr)
    own = jnp.clip(llr.reshape(-1, code.n).astype(dtype), -LIMIT, LIMIT)
    prior = jnp.zeros_like(own, shape=(len(own), code.k))
    if state is not None:
        prior = jnp.clip(jnp.asarray(state, dtype).reshape(prior.shape), -LIMIT, LIMIT)
    factor = jnp.asarray(factor, dtype)
    factors = factor.reshape(1, *factor.shape, *[1] * (2 - factor.ndim))
    factors = jnp.broadcast_to(factors, (len(own), iterations, 2))

    # A broken codeword counts as erased, so it never converges.
    broken = jnp.isnan(own.sum(1) + prior.sum(1)) | ~_FACTORS.holds(factor)
    inputs = [_combine(code, own), prior, factors]
    inputs = [jnp.where(broken.reshape(-1, *[1] * (x.ndim - 1)), 0, x) for x in inputs]
    found = iterate(choices[0], choices[1], *varying(inputs))
    posterior, prior = (jnp.where(broken[:, None], jnp.nan, x) for x in found[:2])
    info, sent = posterior[:, : code.k], _select(code, posterior)
    flat = TurboDecoded((info < 0).astype(jnp.uint8), info, *found[2:], sent, sent - own, prior)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), flat)


def _select(code: Turbo, codeword: jax.Array) -> jax.Array:
    """The sent values `[frames, n]`, which go round the circular buffer as often as needed."""
    ring = permute(codeword, sending_order(code.k, code.rv))
    return jnp.tile(ring, -(-code.n // ring.shape[1]))[:, : code.n]


def _combine(code: Turbo, llr: jax.Array) -> jax.Array:
    """The transpose of `_select`, in which the LLRs of one bit add."""
    length = _length(code.k)
    rounds = jnp.pad(llr, ((0, 0), (0, -code.n % length)))
    ring = rounds.reshape(len(llr), rounds.shape[1] // length, length).sum(1)
    return permute(ring, np.argsort(sending_order(code.k, code.rv)).astype(np.int32))
