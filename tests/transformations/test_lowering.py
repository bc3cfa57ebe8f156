import jax
import pytest
from small_links import LINK

import mpmht_jax as mj
from mpmht_jax.link.receiver import Lineup
from mpmht_jax.training.choice import TheScaling
from mpmht_jax.training.gradient import loss_and_gradient, step_frames

RECEIVERS = [
    mj.Receiver(mj.MPMHT(2), mj.ExponentialScaling(), params={"params": {"gamma": 1.0}}),
    mj.Receiver(
        mj.SoftMPMHT(2), mj.ConstantScaling(), params={"params": {"factor": 1.0}}, passes=2
    ),
]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("job", ["link", "training"])
def test_lowers_without_a_device_or_a_cpu_kernel(platform, job):
    jobs = {
        "link": lambda snr: mj.run_frame(mj.frame_keys(0, 4), LINK, RECEIVERS, snr),
        "training": lambda snr: jax.tree.leaves(
            loss_and_gradient(
                step_frames(LINK, 0, 0, 4),
                LINK,
                Lineup.of(RECEIVERS),
                TheScaling(),
                (snr, snr),
                "decoder",
                None,
            )
        ),
    }
    exported = jax.export.export(jax.jit(jobs[job]), platforms=[platform])(5.0)
    assert exported.platforms == (platform,)
    assert "stablehlo.while" in exported.mlir_module()
