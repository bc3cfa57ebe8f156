import gc
import weakref

import mpmht_jax as mj
from ldpc.runtime.programs import compiled


def test_an_old_program_is_freed_with_all_that_it_holds():
    shift = compiled(lambda x, constellation: x + constellation.unit, keep=2)
    constellations = [mj.Constellation(bits) for bits in (1, 2, 4, 6)]
    alive = [weakref.ref(constellation) for constellation in constellations]
    assert [float(shift(1.0, constellations.pop(0))) for _ in alive][0] == 2  # noqa: RUF015
    gc.collect()
    assert [ref() is not None for ref in alive] == [False, False, True, True]
