"""Text files as editors and operating systems save them."""

import itertools
import json
import os

from ldpc.runtime.checks import user_path


def read_text(path: str | os.PathLike[str], max_bytes: int = 2**26, errors: str = "strict") -> str:
    """Read UTF-8 or UTF-16, with or without a byte-order mark; lines end in a line feed.

    Other encodings raise ValueError, unless `errors="replace"` says that characters beyond ASCII
    carry no meaning in this format.
    """
    with open(user_path(path), "rb") as file:
        # One read would reserve the whole limit.
        pieces = itertools.islice(iter(lambda: file.read(2**20), b""), max_bytes // 2**20 + 1)
        data = b"".join(pieces)
    if len(data) > max_bytes:
        raise ValueError(f"{path}: larger than the limit of {max_bytes:,} bytes for such a file")
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"{path}, line {line}: byte {data[error.start]:#04x} is not {encoding.upper()} text; "
            "save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise ValueError(f"{path}: holds binary data; a text file is needed")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
