"""Which name a user means: the usual spellings of one name, and slips of the keyboard."""

import difflib
import re
from collections.abc import Iterable
from typing import NamedTuple


class Spelling(NamedTuple):
    """How the names of one kind may be written, besides their case, dashes and spaces.

    Attributes:
        synonyms: Patterns over such plain text, each with what it stands for. List only what means
            exactly the same: a near relative would run another experiment.
        crowded: A pattern for the names that one letter tells apart, where only swapped letters
            count as a slip.
    """

    synonyms: tuple[tuple[str, str], ...] = ()
    crowded: str = ""

    def spelt_name(self, text: str, names: Iterable[str]) -> str | None:
        """The one of `names` that `text` is a spelling of."""
        names = list(names)
        same = [name for name in names if self._meaning(name) == self._meaning(text)]
        return text if text in names else same[0] if len(set(same)) == 1 else None

    def nearest_name(self, text: str, names: Iterable[str]) -> str | None:
        """The one of `names` for which `text` is a slip, unless it may well mean something else."""
        names, typed = {_plain(name): name for name in names}, _plain(text)
        if same := self.spelt_name(text, names.values()):
            return same
        close = difflib.get_close_matches(typed, names, cutoff=0.8)
        close = [name for name in close if re.findall(r"\d+", name) == re.findall(r"\d+", typed)]
        if len(close) != 1:
            return None
        (name,) = close
        if self.crowded and re.search(self.crowded, name):
            return names[name] if sorted(name) == sorted(typed) else None
        # A prefix or a suffix often makes another name.
        return names[name] if name[0] == typed[0] and abs(len(name) - len(typed)) <= 1 else None

    def _meaning(self, text: str) -> str:
        word = _plain(text)
        for pattern, usual in self.synonyms:
            word = re.sub(pattern, usual, word)
        return word


PLAIN = Spelling()


def _plain(text: str) -> str:
    return re.sub(r"[\s_\-–]", "", text.casefold()).replace("×", "x").replace("alise", "alize")
