"""Every registered part through every transformation. It needs four devices, and so a process.

`python protocol.py [CASE or TRANSFORMATION...]` prints what fails. `even` and `odd` each choose
half of the cases.
"""

import contextlib
import dataclasses
import functools
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import ldpc
import mpmht_jax as mj
from mpmht_jax.core.catalogues import CHANNELS, DETECTORS, ESTIMATORS, SCALINGS, parse_detector
from mpmht_jax.receiver.scalings.context import reads_orders

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_disable_most_optimizations", True)
MESH = jax.make_mesh((2, 2), ("frames", "idle"), (jax.sharding.AxisType.Explicit,) * 2)
AUTO = jax.sharding.Mesh(MESH.devices, MESH.axis_names)
RANDOM = np.random.default_rng(0)
CODE = ldpc.nr_code(20, 48)
LINK = mj.Link(CODE, 2, streams=2)
BUSY = mj.Link(
    users=[mj.User(CODE, 2, power_db=-3), mj.User(ldpc.nr_code(20, 40), 4)],
    rx=3,
    channel=mj.Keyhole(0.1),
    coherence=5,
    csi=mj.ImperfectCSI(0.01, 4, 0.99),
    interference=mj.Interference(3, samples=8),
)
SLOT = mj.SlotLink(mj.Slot(1, symbols=4), ldpc.mcs(1, 9), channel=mj.TDL("D", doppler=50), harq=2)
ITERATED = mj.Receiver(
    mj.SoftMPMHT((2, 4)),
    mj.LinearScaling(),
    passes=2,
    decoder=mj.Decoder(2, "offset-min-sum", offset=0.3),
)


def noise(*shape):
    return (RANDOM.normal(size=(4, *shape, 2)) @ [1, 1j]).astype(np.complex64)


Y, H, KEYS = noise(2), noise(2, 2), mj.frame_keys(0, 4)
LLR = np.float32(RANDOM.normal(2, 2, (4, CODE.n)))


def whole_outcome(keys):
    """Every field, at an SNR where some blocks need a second slot."""
    fields = mj.run_frame(keys, SLOT, mj.ZF(2), 1)
    return jnp.concatenate([x.reshape(*keys.shape, -1).astype(jnp.int32) for x in fields], -1)


def estimate(link, keys):
    frame = mj.transmit(keys, link, 5)
    return abs(frame.h[..., 0, 0]) + frame.noise


def gradients(y, h):
    """Through a detector and the decoder, in the samples."""

    def loss(y):
        llr = jnp.tile(mj.MPMHT(2)(y, h, 4.0).llr, CODE.n // 4)
        return jnp.tanh(ldpc.decode(CODE, llr, 1).llr / 8).sum()

    return abs(jax.grad(loss)(y))


def cases():
    """By name: a function, its batched arguments, and whether it takes batches by itself."""
    for name in DETECTORS.entries:
        yield name, (lambda y, h, d=parse_detector(name, 2): d(y, h, 0.5).llr), (Y, H), True  # noqa: B008
    special = {"kronecker": mj.Kronecker(rx=0.5), "recorded": mj.Recorded(H, None, "nrt", "each")}
    special["ray-traced"] = mj.RayTraced(H, None, "prt", "mean", 1e-7 * np.arange(len(H)))
    channels = {name: special.get(name) or CHANNELS.parse(name) for name in CHANNELS.entries}
    channels |= {
        "codebook": mj.Precoded("codebook", bits=1),
        "tdl-d": mj.TDL("D", correlation="high"),
    }
    for name, channel in channels.items():
        yield name, (lambda key, c=channel: abs(c(key, (3, 2, 2)))), (KEYS,), False
    for name in SCALINGS.entries:
        module = jax.tree.map(lambda x: x + np.float32(0.1), SCALINGS.parse(name))

        def scale(y, h, module=module):
            found = mj.MPMHT(2)(y, h, 0.5, by_order=reads_orders(module))
            context = mj.BitContext.of(found, 2, h, jnp.float32(0.5))
            return module(found.llr, found.alpha, context)

        yield name, scale, (Y, H), True
    for rule in ldpc.RULES:
        yield rule, (lambda x, rule=rule: ldpc.decode(CODE, x, 2, rule).llr), (LLR,), True
    turbo = mj.Turbo(40, CODE.n)
    yield (
        "turbo",
        lambda x: (
            turbo.decode(x, 1, "max-log").llr
            + turbo.encode(x[..., :40] > 2)[..., :40].astype(x.dtype)
        ),
        (LLR,),
        True,
    )
    yield "slot", whole_outcome, (KEYS,), True
    for name in ESTIMATORS.entries:
        link = dataclasses.replace(SLOT, estimator=ESTIMATORS.parse(name))
        yield name, functools.partial(estimate, link), (KEYS,), True
    yield "gradient", gradients, (Y, H), True
    yield "encode", lambda x: ldpc.encode(CODE, x[..., : CODE.k] > 2), (LLR,), True
    yield "modulate", lambda x: mj.modulate(x > 2, 4), (LLR,), True
    yield "whiten", lambda y, h: mj.whiten(y, h, h @ h.conj().mT, loading=0.1)[0], (Y, H), True
    yield "log_condition", lambda h: mj.log_condition(h, 0.1), (H,), True
    yield "closest_vector", lambda y, h: mj.closest_vector(h, y).distance, (Y, H), True
    yield (
        "receive",
        lambda k: mj.receive(mj.transmit(k, BUSY, 9), BUSY, ITERATED).llr[0],
        (KEYS,),
        True,
    )
    many = mj.frame_keys(0, 600)  # more than one group on each device
    yield "run_frame", lambda k: mj.run_frame(k, LINK, mj.LMMSE(2), 3).bit_errors, (many,), True
    yield (
        "link_loss",
        lambda k: mj.link_loss(k, LINK, mj.LMMSE(2), 3, unroll=1),
        (many[:136],),
        True,
    )


def sharded(arguments, mesh=MESH):
    return jax.device_put(arguments, NamedSharding(mesh, P("frames")))


def manual(f, arguments):
    return jax.jit(jax.shard_map(f, mesh=AUTO, in_specs=P("frames"), out_specs=P("frames")))(
        *arguments
    )


def explicit(f, arguments):
    with jax.set_mesh(MESH):
        return jax.jit(f)(*sharded(arguments))


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def within(context, f, arguments):
    with context:
        return jax.jit(f)(*arguments)


# Each compilation takes a second or two, so settings that do not interact share one.
TRANSFORMATIONS = {
    "vmap": lambda f, one, x: within(strictly(), jax.vmap(one), sharded(x)),
    "set_mesh": lambda f, one, x: explicit(f, x),
    "shard_map": lambda f, one, x: within(jax.enable_x64(True), lambda *x: manual(f, x), x),
    "wide": lambda f, one, x: wide(f)(*x),
}


LEFT_OUT = {
    ("ill-conditioned", "shard_map"),  # float64 draws finer uniform values
    ("cdl", "shard_map"),  # likewise
    ("awgn", "vmap"),  # JAX maps no constant over a sharded axis without `set_mesh`
}


def wide(f):
    """What an accelerator runs, here under `shard_map` and with strict promotion."""

    def run(*arguments):
        with ldpc.use_layout("accelerator"), ldpc.use_backend("jax"), strictly():
            return manual(f, arguments)

    return run


def close(found, wanted):
    """All but a few values, which may lie on the edge of a decision."""
    found, wanted = np.asarray(found), np.asarray(wanted)
    assert found.shape == wanted.shape
    assert np.isclose(found, wanted, rtol=2e-3, atol=2e-3).mean() > 0.99


def whole_jobs():
    """Simulation, training and a gradient, under a mesh of the user's and strict promotion."""
    receiver = mj.Receiver(mj.LMMSE(2), mj.ConstantScaling(0.5), decoder=mj.Decoder(2))

    def jobs(keys):
        trained = mj.train(LINK, receiver, 3, steps=2, batch=4, validation_frames=0)
        gradient = jax.grad(lambda r: mj.link_loss(keys, LINK, r, 3).mean())(receiver)
        errors = mj.simulate(LINK, receiver, 3, max_frames=64).rows[0].bit_errors
        return np.array([trained.values["factor"], float(gradient.scaling.factor), errors])

    recorded = mj.Recorded(RANDOM.normal(size=(2**15, 2, 2)), axes="nrt", normalize="mean")
    link = mj.Link(mj.Uncoded(8), 2, 2, channel=recorded)  # large enough to be copied once
    close(
        mj.map_frames(link, mj.ZF(2), 5, 4).bit_errors,
        mj.run_frame(KEYS, link, mj.ZF(2), 5).bit_errors,
    )

    wanted = jobs(KEYS)
    with jax.set_mesh(MESH), strictly():
        close(jobs(sharded(KEYS)), wanted)


def main(chosen):
    kinds = [kind for kind in TRANSFORMATIONS if kind in chosen] or TRANSFORMATIONS
    named, checks = set(chosen) - set(TRANSFORMATIONS), {}
    for place, (name, one, arguments, batches) in enumerate(cases()):
        f = one if batches else jax.vmap(one)
        wanted = functools.cache(functools.partial(jax.jit(f), *arguments))
        for kind in kinds if {name, ("even", "odd")[place % 2]} & named or not named else ():
            if (name, kind) not in LEFT_OUT:
                found = functools.partial(TRANSFORMATIONS[kind], f, one, arguments)
                checks[f"{name} {kind}"] = lambda a=found, b=wanted: close(a(), b())
    if "jobs" in named or not chosen:
        checks["jobs"] = whole_jobs
    failed = 0
    for name, check in checks.items():
        try:
            check()
        except Exception as error:
            failed += 1
            ours = [
                x
                for x in traceback.extract_tb(error.__traceback__)
                if "site-packages" not in x.filename
            ]
            print(f"{name}: {ours[-1].filename}:{ours[-1].lineno}: {error!r:.300}", flush=True)
    print(f"{len(checks) - failed} of {len(checks)} hold")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
