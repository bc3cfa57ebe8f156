"""Printing on streams that lack Greek letters, such as a redirected one on Windows."""

import codecs
import io
import sys
import unicodedata

_SIGNS = {"×": "x", "−": "-", "–": "-", "≥": ">=", "≤": "<=", "±": "+/-", "²": "^2", "µ": "u"}


def spell_out_missing_characters() -> None:
    """Make standard output and error write `beta` for a β that their encoding does not have."""
    codecs.register_error("spelt-out", _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spelt-out")


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(sign: str) -> str:
    name = unicodedata.name(sign, "")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[-1].lower()
    return _SIGNS.get(sign) or sign.encode("ascii", "backslashreplace").decode()
