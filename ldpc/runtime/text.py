"""Text files as editors and operating systems save them."""

import codecs
import itertools
import os

from ldpc.runtime.checks import user_path

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    encoding = _encoding(data)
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


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if 4 * abs(even - odd) > min(len(data), 4096):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
