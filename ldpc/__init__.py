"""LDPC codes in JAX: 5G NR, Wi-Fi and your own matrices, with a differentiable decoder.

LLRs are ln P(0)/P(1). Leading axes are batch axes.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
