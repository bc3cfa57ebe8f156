"""From a shortened search to MMSE-PIC, as the priors leave little to search for.

The values outside a window, and the streams that are no pivot, are weighed with no regard to the
other streams' priors. MMSE-PIC cancels by those priors, and is exact once they are certain.
"""

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.detectors.baselines.mmse_pic import MMSEPIC
from mpmht_jax.detectors.driver.base import TileDetection
from mpmht_jax.detectors.driver.inputs import Inputs
from mpmht_jax.detectors.multipivot.priors import doubt
from mpmht_jax.signals.modulation import BitsPerSymbol, per_stream
from mpmht_jax.signals.planes import Planes, rows, total

# The interference over the noise, at one antenna, where the search and MMSE-PIC are equally good.
_EVEN = 6.0
# The strongest prior that a list with fewer pivots is given.
_STRONGEST = 5.0


def tempered(prior: jax.Array) -> jax.Array:
    """Priors for a list that may hold no path which fits them, and would let them swamp y."""
    return _STRONGEST * jnp.tanh(prior / _STRONGEST)


def handed_over(llr: jax.Array, bits_per_symbol: BitsPerSymbol, inputs: Inputs) -> jax.Array:
    """Move a search's extrinsic `llr[C, V, total bits]` towards that of MMSE-PIC."""
    sizes, linear = per_stream(bits_per_symbol, inputs.h.shape[-1]), MMSEPIC(bits_per_symbol)
    streams = np.arange(len(sizes))

    def powers(h: Planes, noise: jax.Array) -> jax.Array:
        return total(h.abs2()) / (h.shape[0] * _EVEN * noise[None])

    def shares(power: jax.Array, y: Planes, noise: jax.Array, prior: jax.Array) -> TileDetection:
        # The mean variance of a stream's bits, as ±1, stands for that of its symbol.
        by_bit = 4 * jax.nn.sigmoid(prior) * jax.nn.sigmoid(-prior)
        left = power * jnp.stack(
            [total(x) / len(x) for x in jnp.split(by_bit, np.cumsum(sizes)[:-1])]
        )
        others = total(jnp.where((streams[:, None] == streams)[..., None], 0, left[:, None]))
        return TileDetection((1 - doubt(prior)) / rows(1 + others**2, np.repeat(streams, sizes)))

    share = linear.in_tiles(powers, shares, inputs).llr
    return llr + share * (linear.evaluate(inputs).llr - llr)
