"""Soft combining: several transmissions of one codeword as one code."""

import dataclasses
from typing import TypeVar

import numpy as np

from ldpc.codes.code import MAX_LENGTH, Code, digest
from ldpc.codes.transport import Transport

AnyCode = TypeVar("AnyCode", Code, Transport)
_MOST_TRANSMISSIONS = 32


def harq_code(*transmissions: AnyCode) -> AnyCode:
    """Join transmissions of one codeword into a code that sends them one after another.

    Decode it with their LLRs concatenated in the same order: LLRs of the same bit add.
    """
    kind = Transport if any(isinstance(code, Transport) for code in transmissions) else Code
    if not transmissions or not all(isinstance(code, kind) for code in transmissions):
        raise ValueError(f"transmissions={transmissions!r}; call harq_code(first, second, ...)")
    first = transmissions[0]
    for other in transmissions[1:]:
        if _codeword(other) != _codeword(first):
            fix = f" and base_graph={first.base_graph}" if first.base_graph else " and one matrix"
            fix += ", and one lbrm_size" * isinstance(first, Transport)
            raise ValueError(
                f"{other.name} is not a transmission of the same codeword as {first.name}; "
                f"make them all with k={first.k}{fix}"
            )
    if isinstance(first, Transport):
        joined = tuple(sent for code in transmissions for sent in code.transmissions)  # type: ignore[attr-defined]
        if len(joined) > _MOST_TRANSMISSIONS:
            raise ValueError(f"these are {len(joined)} transmissions; use {_MOST_TRANSMISSIONS}")
        return dataclasses.replace(first, transmissions=joined)
    sent = np.concatenate([code.sent_positions for code in transmissions])
    if len(sent) > MAX_LENGTH:
        raise ValueError(f"the transmissions hold {len(sent)} bits; the limit is {MAX_LENGTH}")
    name = "+".join(code.name for code in transmissions)
    return dataclasses.replace(
        first, name=name, sent_positions=sent, ordered=all(code.ordered for code in transmissions)
    )


def _codeword(code: Code | Transport) -> object:
    return (code.k, code.base_graph, code.buffer) if isinstance(code, Transport) else digest(code)
