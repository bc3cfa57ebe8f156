"""One small link for many tests, so that they share its compilation."""

import ldpc
import mpmht_jax as mj

LINK = mj.Link(ldpc.nr_code(64, 128), 2, streams=2)
FLAGS = ["--streams=2", "--modulation=qpsk", "--code=nr:64:128"]
DETECTOR = mj.MPMHT(2)
RECEIVERS = [mj.Receiver(DETECTOR), mj.Receiver(DETECTOR, mj.LinearScaling(1.0))]
