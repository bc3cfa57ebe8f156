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
    """

    synonyms: tuple[tuple[str, str], ...] = ()

    def spelt_name(self, text: str, names: Iterable[str]) -> str | None:
        """The one of `names` that `text` is a spelling of."""
        names = list(names)
        same = [name for name in names if self._meaning(name) == self._meaning(text)]
        return text if text in names else same[0] if len(set(same)) == 1 else None

    def nearest_name(self, text: str, names: Iterable[str]) -> str | None:
        """The one of `names` for which `text` may be a slip."""
        plain = {self._meaning(name): name for name in names}
        close = difflib.get_close_matches(self._meaning(text), plain, n=1, cutoff=0.8)
        return plain[close[0]] if close else None

    def _meaning(self, text: str) -> str:
        word = _plain(text)
        for pattern, usual in self.synonyms:
            word = re.sub(pattern, usual, word)
        return word


PLAIN = Spelling()


def _plain(text: str) -> str:
    return re.sub(r"[\s_\-–]", "", text.casefold()).replace("×", "x").replace("alise", "alize")
