"""The input files that the text of a flag names."""

import glob
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

_FLAGS = {"code", "channel", "user", "interference", "estimator", "file", "y", "h", "noise"}
_FLAGS |= {"detector", "rivals", "scaling", "learned", "weights", "receiver"}
MOVED = "moved"
"""The flag that says where a sweep's value now has its files, as `VALUE -> TEXT`."""
_BREAKS = re.compile(r"""[\s,:='"]|^|$""")
_PLACEHOLDER = re.compile(r"\{[\w-]+\}")


def with_files_moved(
    flags: dict[str, Any], move: Callable[[str, list[Path]], str], base: str | None = None
) -> dict[str, Any]:
    """`flags`, with `move(text, files)` in place of each text in them that names files.

    A sweep's `{NAME}` makes one text name several. A text under the folder `base` counts even if
    its file does not exist yet.
    """

    def moved(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(moved, value))
        breaks = list(_BREAKS.finditer(value))
        spans = [(a.end(), b.start()) for a in breaks for b in breaks if a.end() < b.start()]
        for start, end in sorted(spans, key=lambda span: span[0] - span[1]):
            if files := _files(value[start:end]):
                return moved(value[:start]) + move(value[start:end], files) + moved(value[end:])
        return value

    def under_base(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(under_base, value))
        return re.sub(rf"""(^|[\s,:='"]){re.escape(str(base))}[/\\]""", r"\1{out}/", value)

    def change(value: Any) -> Any:
        return moved(value if base is None else under_base(value))

    found = {key: change(value) if key in _FLAGS else value for key, value in flags.items()}
    if isinstance(code := flags.get("code"), str) and os.path.isfile(code):  # whatever its name
        found["code"] = move(code, [Path(code)]) if found["code"] == code else found["code"]
    # A value names its run, so it stays as it was typed.
    places = dict(pair.split(" -> ", 1) for pair in flags.get(MOVED, ()))
    values = [x.strip() for x in flags.get("over", "").partition("=")[2].split(",")]
    places = {x: change(places.get(x, x)) for x in (*places, *values)}
    pairs = [f"{value} -> {text}" for value, text in places.items() if text != value]
    return found | ({MOVED: pairs} if pairs else {})


def _files(text: str) -> list[Path]:
    """A bare word or number is a part's name or option, even if some file is called so."""
    if text.startswith("{out}") or not re.search(r"[/\\]|\.[A-Za-z]|\..*\.", text):
        return []
    pattern = "*".join(map(glob.escape, _PLACEHOLDER.split(os.path.expanduser(text))))
    return [Path(name) for name in sorted(glob.glob(pattern)) if os.path.isfile(name)]
