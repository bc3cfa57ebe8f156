"""TS 38.211 and 38.212, one bit at a time."""

import math

import numpy as np

import ldpc

EXPONENTS = {
    "16": (16, 12, 5, 0),
    "24A": (24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0),
    "24B": (24, 23, 6, 5, 1, 0),
}


def with_crc(bits, kind):
    size, *rest = EXPONENTS[kind]
    work = [*bits, *[0] * size]
    for i in range(len(bits)):
        if work[i]:
            for exponent in rest:
                work[i + size - exponent] ^= 1
    return np.array([*bits, *work[-size:]])


def gold(start, count):
    x, y = [1] + [0] * 30, [start >> i & 1 for i in range(31)]
    for n in range(1600 + count):
        x.append(x[n + 3] ^ x[n])
        y.append(y[n + 3] ^ y[n + 2] ^ y[n + 1] ^ y[n])
    return np.bitwise_xor(x, y)[1600 : 1600 + count]


def sent_bits(payload, n, mcs, layers, rv, scrambling, lbrm_size=None):
    size, qm = len(payload), mcs.bits_per_symbol
    graph = 2 if size <= 292 or (size <= 3824 and mcs.rate <= 0.67) or mcs.rate <= 0.25 else 1
    bits, most = with_crc(payload, "24A" if size > 3824 else "16"), (8448, 3840)[graph - 1]
    count = 1 if len(bits) <= most else math.ceil(len(bits) / (most - 24))
    buffer = lbrm_size and math.floor(lbrm_size * 1.5 / count)
    symbols, sent = n // (layers * qm), []
    for r, block in enumerate(np.split(bits, count)):
        block = with_crc(block, "24B") if count > 1 else block
        share = math.floor if r <= count - symbols % count - 1 else math.ceil
        length = layers * qm * share(symbols / count)
        code = ldpc.nr_code(len(block), length, rv, qm, graph, buffer)
        sent.append(ldpc.encode(code, block))
    return np.concatenate(sent) ^ (0 if scrambling is None else gold(scrambling, n))
