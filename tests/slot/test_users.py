import dataclasses

import pytest

import ldpc
import mpmht_jax as mj

SLOT, MCS = mj.Slot(2, n_id=7), ldpc.mcs(1, 2)


def rntis(link):
    starts = [divmod(user.code.transmissions[0].scrambling, 2**15) for user in link.users]
    assert {n_id for _, n_id in starts} == {link.slot.n_id}
    return [rnti for rnti, _ in starts]


def test_users_get_distinct_rntis_unless_told_otherwise():
    def link(*given):
        return mj.SlotLink(SLOT, users=[SLOT.user(MCS, rnti=x) for x in given])

    assert rntis(link(None, None, None)) == [1, 2, 3]
    assert rntis(link(None, 1, None, 3)) == [2, 1, 4, 3]
    assert rntis(link(1, 1)) == [1, 1]
    louder = dataclasses.replace(SLOT.user(MCS), power_db=3)
    assert rntis(mj.SlotLink(SLOT, users=[louder, louder])) == [1, 2]
    assert dataclasses.replace(link(None, None), rx=2) == link(1, 2)


@pytest.mark.slow
def test_no_neighbours_block_passes_the_crc():
    def undetected(rnti):
        users = [SLOT.user(MCS, rnti=rnti) for _ in range(2)]
        channel = mj.Recorded([[[1, 1j], [1, 1j]]], axes="nrt", normalize="none")
        link = mj.SlotLink(SLOT, users=users, channel=channel, estimator=None)

        def one_stream(y, h, noise):  # gives both users the first one's symbols
            return mj.ZF(2)(y, h[..., :1], noise).llr[..., [0, 1, 0, 1]]

        link = dataclasses.replace(
            link, users=[users[0], dataclasses.replace(users[1], power_db=-30)]
        )
        return mj.map_frames(link, one_stream, 20, 32).undetected.sum((0, 1)).tolist()

    assert (undetected(None), undetected(1)) == ([0, 0], [0, 32])


@pytest.mark.slow
def test_the_command_numbers_its_users(mpmht):
    flags = "bler --slot prbs=1 --estimator known --detector zf --snr 9 --max-frames 1 --out a"
    mpmht(*flags.split(), "--user=mcs=1:2", "--user=mcs=1:2 rnti=1", "--user=mcs=1:2")
    users = mj.load_run("a").config["link"]["users"]
    assert [user["code"]["transmissions"][0][4] >> 15 for user in users] == [2, 1, 3]
    assert "rnti=3 needs a slot" in mpmht("bler", "--user=rnti=3", fails=True)
