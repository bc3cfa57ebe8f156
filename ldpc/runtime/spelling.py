"""Which name a user means: the usual spellings of one name, and slips of the keyboard."""

import difflib
import re
from collections.abc import Iterable

# Only words that mean exactly the same. A near relative would run another experiment.
_SYNONYMS = {
    "lmmse": ("mmse",),
    "zf": ("zeroforcing",),
    "mpmhtsoft": ("softmpmht",),
    "lattice": ("latticempmht",),
    "rician": ("ricean", "rice"),
    "sumproduct": ("spa",),
    "normalizedminsum": ("nms",),
    "offsetminsum": ("oms",),
    "nr": ("5g", "5gnr"),
    "wifi": ("802.11n",),
    "ebn0": ("ebno", "eb/n0"),
}
_USUAL = {word: usual for usual, words in _SYNONYMS.items() for word in words}


def spelt_name(text: str, names: Iterable[str]) -> str | None:
    """The one of `names` that `text` is a spelling of, such as `16qam` for `QAM-16`."""
    names = list(names)
    same = [name for name in names if _meaning(name) == _meaning(text)]
    return text if text in names else same[0] if len(set(same)) == 1 else None


def nearest_name(text: str, names: Iterable[str]) -> str | None:
    """The one of `names` for which `text` is a slip, unless it may well mean something else."""
    names, typed = {_plain(name): name for name in names}, _plain(text)
    if same := spelt_name(text, names.values()):
        return same
    close = difflib.get_close_matches(typed, names, cutoff=0.8)
    close = [name for name in close if re.findall(r"\d+", name) == re.findall(r"\d+", typed)]
    if len(close) != 1:
        return None
    (name,) = close
    # One letter tells two constellations apart (qpsk, oqpsk) or two kinds of cancellation (pic,
    # sic), and a prefix or a suffix two detectors (lmmse, lmmse-ic).
    if re.search("psk|qam|pic", name):
        return names[name] if sorted(name) == sorted(typed) else None
    return names[name] if name[0] == typed[0] and abs(len(name) - len(typed)) <= 1 else None


def _plain(text: str) -> str:
    return re.sub(r"[\s_\-–]", "", text.casefold()).replace("×", "x").replace("alise", "alize")


def _meaning(text: str) -> str:
    word = re.sub(r"qam(\d+)$", r"\1qam", _plain(text)).replace("qpsk", "4qam")
    return _USUAL.get(word, word)
