import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "chosen",
    [
        pytest.param("even", marks=pytest.mark.slow),
        pytest.param("odd", marks=pytest.mark.slow),
        pytest.param(
            "jobs mpmht-soft sum-product recorded", marks=[pytest.mark.newest, pytest.mark.slow]
        ),
        "mpmht wide vmap",
    ],
)
def test_every_part_holds_under_every_transformation(chosen):
    if jax.__version_info__ < (0, 10):  # it allows no shard_map within a vmap over a sharded axis
        chosen = re.sub("jobs|vmap", "", chosen) + " shard_map wide"
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("protocol.py"), *chosen.split()],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=1200,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert not done.stdout.startswith("0 of")
