import json

import pytest
from small_links import FLAGS, LINK

import ldpc
import mpmht_jax as mj
from mpmht_jax.cli.receivers import build_decoder


def test_a_format_reaches_the_decoder_and_is_recorded(mpmht):
    run = ["bler", *FLAGS, "--snr=3", "--max-frames=64", "--rule=fixed-min-sum", "--out=run"]
    run.append("--offset=0")
    assert "fixed_point=4.0:2:3:8" in mpmht(*run, "--fixed-point=4:2:message-bits=3")
    decoders = [
        mj.Decoder(rule="fixed-min-sum", offset=0, fixed_point=x)
        for x in (ldpc.FixedPoint(4, 2, 3), None)
    ]
    receivers = [mj.Receiver(mj.MPMHT(2), decoder=decoder) for decoder in decoders]
    coarse, usual = mj.simulate(LINK, receivers, 3, max_frames=64).rows
    assert mj.load_run("run").rows[0].bit_errors == coarse.bit_errors > usual.bit_errors
    assert "step" in mpmht(*run, "--fixed-point=2:2:3", fails=True)


def test_a_run_of_min_star_that_names_no_format_is_not_extended(tmp_path):
    receiver = mj.Receiver(mj.ZF(2), decoder=mj.Decoder(rule="fixed-min-star"))
    mj.simulate(LINK, receiver, 3, max_frames=8, out=tmp_path)
    record = json.loads((tmp_path / "run.json").read_text())
    record["config"]["receivers"][0]["decoder"]["fixed_point"] = None
    (tmp_path / "run.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match="fixed_point"):
        mj.simulate(LINK, receiver, 3, max_frames=16, out=tmp_path)


@pytest.mark.parametrize(("rule", "step"), [("fixed-min-sum", 0.25), ("fixed-min-star", 0.23)])
def test_a_step_that_is_not_stated_is_the_rules_own(rule, step):
    decoder = build_decoder({"rule": rule, "fixed_point": "input-bits=5"})
    assert decoder.fixed_point == ldpc.FixedPoint(step, 5, 7, 8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed_point": ldpc.FixedPoint()}, "no effect.*fixed-min-sum"),
        ({"rule": "fixed-min-sum", "fixed_point": 0.25}, "FixedPoint"),
        ({"rule": "fixed-min-sum", "schedule": "flooding"}, "layered"),
        ({"rule": "fixed-min-sum", "fixed_point": ldpc.FixedPoint(1)}, "offset=0.5 rounds to 0"),
        ({"rule": "fixed-min-sum", "offset": 0.1}, "offset=0.1 rounds to 0"),
        ({"rule": "fixed-min-star", "fixed_point": ldpc.FixedPoint(2)}, "step=2.*to 1"),
    ],
)
def test_a_decoder_refuses_what_does_not_go_together(options, message):
    with pytest.raises(ValueError, match=message):
        mj.Decoder(**options)
