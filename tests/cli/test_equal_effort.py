"""Rivals on one command line get the same decoding."""

import pytest

from mpmht_jax.cli import links as building
from mpmht_jax.cli import main
from mpmht_jax.cli.receivers import build_receivers
from mpmht_jax.simulation.labels import label_receivers


def built(*arguments):
    options = main.commands["bler"].make_context("bler", list(arguments)).params
    return build_receivers(options, building.build_link(options))


def efforts(*arguments):
    return [(receiver.passes, receiver.decoder.iterations) for receiver in built(*arguments)]


@pytest.mark.parametrize(
    ("flags", "wanted"),
    [
        ("--detector=lmmse,mmse-pic --passes=3 --iterations=4", [(1, 12), (3, 4)]),
        ("--detector=ep,mmse-pic,mpmht --passes=3", [(3, 12), (3, 12), (1, 36)]),
        ("--detector=zf,ep --passes=1,3 --iterations=5", [(1, 5), (1, 15), (1, 5), (3, 5)]),
        ("--detector=zf,ep --iterations=5", [(1, 5), (1, 5)]),
    ],
)
def test_a_detector_without_priors_decodes_as_long_as_all_passes(flags, wanted):
    assert efforts(*flags.split()) == wanted


def test_a_spelt_out_receiver_keeps_only_the_iterations_that_it_states():
    each = ["ep", "lmmse", "zf passes=1", "zf iterations=7", "ep passes=1"]
    flags = ["--passes=3", "--iterations=5", *(f"--receiver=detector={text}" for text in each)]
    assert efforts(*flags) == [(3, 5), (1, 15), (1, 15), (1, 7), (1, 5)]


@pytest.mark.parametrize("iterations", [4, 5])
def test_the_label_states_the_total(iterations):
    receivers = built("--detector=lmmse,ep", "--passes=3", f"--iterations={iterations}")
    assert label_receivers(receivers)[0]["receiver"] == f"lmmse iterations={3 * iterations}"


@pytest.mark.parametrize(
    "flags",
    [
        ["--detector=lmmse,zf", "--passes=3"],
        ["--receiver=detector=lmmse passes=3", "--receiver=detector=ep"],
    ],
)
def test_passes_that_are_meant_for_such_a_detector_are_refused(flags):
    with pytest.raises(ValueError, match="takes priors"):
        built(*flags)
