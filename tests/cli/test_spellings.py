"""What people type is read as they meant it, or refused."""

import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
from small_links import FLAGS

import ldpc
import mpmht_jax as mj
from ldpc.runtime.checks import match_choice
from mpmht_jax.cli import links as building
from mpmht_jax.cli import main, receivers
from mpmht_jax.core.catalogues import MODULATIONS, PRESETS, parse_channel
from mpmht_jax.core.names import NAMES


def parsed(*arguments, command="bler"):
    """The values of the flags."""
    return main.commands[command].make_context(command, list(arguments)).params


def built(text):
    options = parsed(*text.split())
    link = building.build_link(options)
    return link, [
        (r.detector, r.scaling, r.decoder) for r in receivers.build_receivers(options, link)
    ]


@pytest.mark.parametrize(
    ("typed", "usual"),
    [
        ("--LINK=4X4-QAM16 --Max_Frames=1 --backend=JAX", "--link=4x4-16qam"),
        ("--link=8×8-4QAM", "--link=8x8-qpsk"),
        ("--modulation=16-QAM,QAM64,4qam,qam_4,BPSK", "--modulation=16qam,64qam,qpsk,qpsk,bpsk"),
        (
            "--detector=MMSE,K-Best:K=4,QR_ZF,SoftMPMHT",
            "--detector=lmmse,kbest:k=4,qr-zf,mpmht-soft",
        ),
        (
            "--detector=MPMHT:Orders=Sorted:combine=Log_Sum",
            "--detector=mpmht-sorted:combine=log-sum",
        ),
        ("--channel=Ricean:K-dB=3:direct=Separate", "--channel=rician:3:separate"),
        ("--channel=TDL-C:Direction=Uplink", "--channel=tdl:C:direction=uplink"),
        ("--scaling=None,Linear:Beta=0.5+CLIP:8", "--scaling=none,linear:0.5+clip:8"),
        (
            "--rule=Normalised_MinSum --schedule=Flooding",
            "--rule=normalized-min-sum --schedule=flooding",
        ),
        ("--receiver=Rule=MinSum", "--rule=min-sum"),
        ("--code=NR:64:128:RV=2", "--code=nr:64:128:rv=2"),
        ("--code=Wi-Fi:648:1/2", "--code=wifi:648:1/2"),
        ("--interference=INR_dB=3:IRC=Off", "--interference=inr-db=3:irc=false"),
    ],
)
def test_usual_spellings_build_the_same_parts(typed, usual):
    assert built(typed) == built(usual)


@pytest.mark.parametrize(
    ("choices", "others"),
    [
        (MODULATIONS, "32qam 128qam 4096qam 8psk 16psk 16apsk qam"),
        (PRESETS, "4x4-256qam 2x2-16qam 4x4-qpsk 8x8-16qam"),
    ],
)
def test_no_suggestion_has_other_sizes(choices, others):
    for other in others.split():
        with pytest.raises(ValueError, match=f"unknown part '{other}'; the choices are"):
            match_choice("part", other, choices, NAMES)


def test_a_spelling_of_two_choices_is_not_guessed():
    assert match_choice("run", "A", ["a", "A"]) == "A"
    with pytest.raises(ValueError, match="unknown run"):
        match_choice("run", "AB", ["ab", "a-b"])


def test_a_capital_does_not_hide_an_untrained_scaling():
    with pytest.raises(ValueError, match="no value yet"):
        receivers.build_scaling("Network:8")


def test_the_users_own_names_stay_as_typed_and_none_is_a_normalisation(tmp_path):
    np.savez(tmp_path / "My_H.npz", **{"Inf": np.full((1, 2, 2), 3), "inf": np.ones((1, 2, 2))})
    channel = parse_channel(f"Recorded:{tmp_path}/My_H.npz:variable=Inf:axes=NRT:Normalise=None")
    assert channel == mj.Recorded(np.full((1, 2, 2), 3), axes="nrt", normalize="none")


def test_a_repeated_list_is_joined():
    options = parsed("--detector", "lmmse", "--snr", "-1", "--Detector=zf", "--snr=2:3", "--")
    assert (options["detector"], options["snr"]) == ("lmmse,zf", [-1, 2, 3])
    options = parsed("--seed=1", "--seed=1", "--user=a", "--user=a", "--quiet", "--quiet")
    assert (options["seed"], options["user"]) == (1, ("a", "a"))


def test_flags_after_a_study_are_joined_and_replace_its_own(mpmht):
    Path("s.toml").write_text('snr = 1\ndetector = "ep"\nmax-frames = 5')
    flags = ["--snr=2", "--snr=3", "--detector=zf", "--detector=lmmse", "--max-frames=7"]
    listed = mpmht("run", "s.toml", "--check", *flags)
    assert "--detector=zf,lmmse --snr=2,3 --max-frames=7" in listed


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bler --csi=pilots=1 --csi=error=0.1", "--csi is repeated, with pilots=1 and error=0.1"),
        ("bler --modulation=qpsk --modulation=16qam", "--modulation is repeated"),
        ("train --detector=zf --detector=ep", "--detector is repeated"),
        ("run s.toml --seed=1 --seed=2", "--seed is repeated"),
        ("--processes=1 --processes=2 bler", "--processes is repeated"),
        ("bler --code=nr:64:128:rv=1:RV=2", "nr has rv twice"),
        ("bler --user='power-db=1 power_db=2'", "--user has power_db twice"),
        ("bler --receiver='passes=1 passes=2'", "--receiver has passes twice"),
        ("bler --detector=kbest:4:k=8", "kbest has k twice"),
        ("bler --code=nr:128:64:rv=2", "k=128, which exceeds n=64"),
    ],
)
def test_what_cannot_hold_is_refused(mpmht, line, message):
    assert message in mpmht(*shlex.split(line), fails=True)


def test_a_short_retransmission_is_ordinary():
    with warnings.catch_warnings(action="error"):
        assert ldpc.nr_code(128, 64, rv=2).n == 64


@pytest.mark.slow
def test_a_tilde_is_the_home_folder(mpmht, monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    Path("home").mkdir()
    ldpc.write_alist(code := ldpc.wifi_code(648, "1/2"), "~/h.alist")
    assert (building.parse_code("~/h.alist").parity_check != code.parity_check).nnz == 0
    stored = Path(__file__).parent.parent / "stored" / "v1" / "gamma.json"
    Path("home/gamma.json").write_bytes(stored.read_bytes())
    assert receivers.build_scaling("~/gamma.json").values == mj.load_scaling(stored).values

    mpmht("bler", *FLAGS, "--snr=3", "--max-frames=1", "--out=~/a")
    mpmht("merge", "~/a", "--out=~/sum")
    mj.plot("~/sum", "~/b.svg")
    Path("home/s.toml").write_text('out = "~/c"\ncommand = "plot"\nruns = ["~/a"]')
    mpmht("run", "~/s.toml")
    assert all(Path("home", name).exists() for name in ("sum/run.json", "b.svg", "c/plot.png"))
    assert not list(tmp_path.rglob("~"))


def test_every_flag_reads_numbers_and_booleans_alike():
    users = ["--user=mcs=1:5 rnti=0x4601", "--user=mcs=1:5 counted=No"]
    link = building.build_link(parsed("--slot=prbs=0x2", *users))
    assert link.users[0].code.transmissions[0].scrambling >> 15 == 17921
    assert (link.slot.prbs, link.users[1].counted) == (2, False)
