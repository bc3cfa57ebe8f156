import jax
import numpy as np
import pytest
from oracles.array_files import WRITERS, gaussian

from mpmht_jax.channels.recordings import library
from mpmht_jax.channels.recordings.recorded import Recorded
from mpmht_jax.core.catalogues import CHANNELS

KEY = jax.random.key(2)
# Five samples of eight subcarriers, with ray-traced gains that differ by sample and by stream.
H = 1e-6 * gaussian((5, 8, 3, 2)) * np.arange(1, 6)[:, None, None, None] * [1, 3]
SHAPE = (400, 3, 2)


def draw(channel, shape=SHAPE):
    return np.asarray(channel(KEY, shape))


def numbers(drawn, matrices):
    """Which of `matrices` each drawn one is."""
    distance = abs(drawn[..., None, :, :] - matrices.reshape(-1, 3, 2)).max((-1, -2))
    assert distance.min(-1).max() < 1e-6 * abs(matrices).max()
    return distance.argmin(-1)


@pytest.mark.parametrize(
    ("normalize", "over"), [("mean", None), ("each", (2, 3)), ("stream", 2), ("none", None)]
)
def test_draws_cover_the_normalised_matrices(normalize, over):
    power = 1 if normalize == "none" else np.mean(abs(H) ** 2, over, keepdims=True)
    drawn = draw(Recorded(H, axes="nnrt", normalize=normalize))
    assert set(numbers(drawn, H / np.sqrt(power))) == set(range(40))


def test_a_frame_takes_adjacent_subcarriers_and_keeps_their_fading():
    channel = Recorded(H, axes="nfrt", normalize="each")
    expected = H / np.sqrt(np.mean(abs(H) ** 2, (1, 2, 3), keepdims=True))
    frames = jax.jit(jax.vmap(lambda key: channel(key, (6, 3, 2))))(jax.random.split(KEY, 200))
    found = numbers(np.asarray(frames), expected)
    assert (np.diff(found) == 1).all()
    assert set(found[:, 0]) == {8 * sample + start for sample in range(5) for start in range(3)}
    long = numbers(draw(channel), expected)
    assert (long - long[0] == np.arange(400) % 8).all()


def test_a_streamed_file_gives_the_draws_of_a_resident_one(tmp_path, monkeypatch):
    np.save(tmp_path / "h.npy", H)
    channel = Recorded(tmp_path / "h.npy", axes="nnrt", normalize="stream")

    def run():
        frames = jax.vmap(lambda key: channel(key, SHAPE))
        mesh, spec = jax.sharding.Mesh(jax.devices()[:1], "d"), jax.P()
        batches = jax.shard_map(
            lambda keys: jax.lax.map(frames, keys),
            mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False,
        )  # fmt: skip
        keys = jax.random.split(KEY, (2, 3))
        lowered = jax.jit(batches).lower(keys)
        return "callback" in lowered.as_text(), lowered.compile()(keys)

    streamed, resident = run()
    assert not streamed
    monkeypatch.setattr(library, "width", lambda *_: 0)
    streamed, fetched = run()
    assert streamed
    np.testing.assert_array_equal(fetched, resident)


def test_the_fingerprint_follows_the_contents_and_not_the_file(tmp_path):
    plain = Recorded(H, axes="nfrt", normalize="mean")
    for name, write in WRITERS.items():
        write(tmp_path / name, {"H": H.transpose(2, 3, 0, 1), "other": np.ones(3)})
        same = CHANNELS.parse(f"recorded:{tmp_path / name}:variable=H:axes=rtnf:normalize=mean")
        assert same == plain
        assert hash(same) == hash(plain)
    changed = H.copy()
    changed[4, 7, 2, 1] *= 1 + 1e-12
    options = [
        (changed, "nfrt", "mean"),
        (H, "nnrt", "mean"),
        (H[:, :, None], "nnfrt", "mean"),
        (H, "nftr", "mean"),
        (H, "nfrt", "each"),
    ]
    prints = {Recorded(h, axes=axes, normalize=how).fingerprint for h, axes, how in options}
    assert len(prints | {plain.fingerprint}) == 6


def test_later_changes_to_an_array_do_not_reach_the_channel():
    h = H.copy()
    channel = Recorded(h, axes="nnrt", normalize="none")
    h[:] = 0
    numbers(draw(channel), H)


def changed(index, value):
    h = H.copy()
    h[index] = value
    return h


@pytest.mark.parametrize(
    ("h", "axes", "normalize", "message"),
    [
        (H, None, "mean", r"shape \(5, 8, 3, 2\) and axes is missing"),
        (H, "nrt", "mean", "'nrt', which does not fit"),
        (H, "nnnr", "mean", "with r and t among them"),
        (H, "nrtc", "mean", "needs real numbers"),
        (H, "nnrt", None, "normalize=None .* choose mean"),
        (H, "nntr", "mean", "has 2 receive antennas and 3 streams, but the link has 3 and 2"),
        (changed((4, 1, 2, 0), np.nan), "rntn", "mean", r"nan.* at index \[4, 1, 2, 0\]"),
        (changed((3,), 0), "nfrt", "each", "sample 3 of the channel array has power 0"),
        (changed((2, ..., 1), 0), "nfrt", "stream", "stream 1 of sample 2"),
        (0 * H, "nnrt", "mean", "has power 0"),
        (np.array([["a"]]), "rt", "mean", "give real or complex numbers"),
    ],
)
def test_faults_are_named(h, axes, normalize, message):
    with pytest.raises(ValueError, match=message):
        Recorded(h, axes=axes, normalize=normalize)(KEY, SHAPE)
