"""From the bytes of a file to its text."""

import codecs
import os

MAX_BYTES = 2**28  # A file is read whole, and takes several times its size in memory.
CODE_PAGES = [f"cp{n}" for n in (*range(1250, 1259), 874, 932, 936, 949, 950, 437, 850, 866)]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF", b"\x89HDF")
_SNIFFED_BYTES = 4096  # A few rows show the zero bytes of UTF-16.
SHOWN = 40  # Characters of a cell that a message quotes, so that it fits a line.


class TableError(ValueError):
    """A table is broken or ambiguous.

    Attributes:
        row: The row of the file from 1, or within one column the position from 0.
    """

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


def read_text(path: str | os.PathLike[str], encoding: str | None) -> tuple[str, bool]:
    """The text, and whether it is in an unknown code page and so was read byte for byte.

    Digits are the same in every code page, so only the names are then in doubt.
    """
    with open(path, "rb") as stream:
        too_large = os.fstat(stream.fileno()).st_size > MAX_BYTES
        data = b"" if too_large else stream.read(MAX_BYTES + 1)
    if too_large or len(data) > MAX_BYTES:
        raise TableError(f"it is over the limit of {MAX_BYTES >> 20} MiB. Drop columns or rows.")
    if data.startswith(_BINARY):
        raise TableError("it is a spreadsheet or an archive, not text. Save it as CSV.")
    encoding = encoding or _marked_encoding(data)
    try:
        text, unknown = data.decode(encoding or "utf-8"), False
    except LookupError:
        raise TableError(f"encoding={encoding!r} is not known.") from None
    except UnicodeError as error:
        if encoding:
            raise TableError(f"it is not {encoding} ({error}). Give another encoding=.") from None
        text, unknown = data.decode("latin-1"), True
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise TableError(
            "it holds zero bytes, so it is not text. Save it as CSV, or give encoding=."
        )
    return text, unknown


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:_SNIFFED_BYTES:2], data[1:_SNIFFED_BYTES:2]
    if 2 * odd.count(0) > len(odd):
        return "utf-16-le"
    return "utf-16-be" if 2 * even.count(0) > len(even) else None
