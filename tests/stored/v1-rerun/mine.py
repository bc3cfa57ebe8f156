import jax.numpy as jnp
from flax import nnx

import mpmht_jax as mj


class Mine(nnx.Module):
    def __init__(self, bits_per_symbol):
        self.bits_per_symbol, self.gain = bits_per_symbol, nnx.Param(jnp.float32(0.5))

    def __call__(self, y, h, noise):
        return self.gain[...] * mj.ZF(self.bits_per_symbol)(y, h, noise).llr


mj.register("detector", "mine", Mine)
