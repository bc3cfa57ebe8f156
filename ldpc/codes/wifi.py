"""The twelve LDPC codes of IEEE 802.11n."""

import dataclasses
import json
from functools import cache
from importlib import resources

from ldpc.codes.code import Code
from ldpc.codes.matrices import qc_code
from ldpc.runtime.checks import check_choice


def wifi_code(n: int, rate: str) -> Code:
    """The code of length 648, 1296 or 1944 and rate "1/2", "2/3", "3/4" or "5/6"."""
    check_choice("n", n, (648, 1296, 1944))
    check_choice("rate", rate, ("1/2", "2/3", "3/4", "5/6"))
    return _build(int(n), rate)


@cache
def _build(n: int, rate: str) -> Code:
    tables = json.loads((resources.files("ldpc.codes") / "tables" / "wifi_ldpc.json").read_bytes())
    table = tables[f"{n}_{rate}"]
    return dataclasses.replace(qc_code(table["base"], table["z"]), name=f"wifi:{n}:{rate}")
