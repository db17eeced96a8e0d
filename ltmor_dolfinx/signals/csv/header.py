"""Finding a column by its name."""

import re
import unicodedata
from collections.abc import Callable

from .decoding import CODE_PAGES, TableError
from .layout import Layout, Row


def _tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").split()).lstrip("'")


def _without_unit(name: str) -> str:
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name)


# From the strictest, so that the columns t and T can be told apart.
_SPELLINGS: list[Callable[[str], str]] = [
    _tidy,
    lambda name: _without_unit(_tidy(name)),
    lambda name: _tidy(name).casefold(),
    lambda name: _without_unit(_tidy(name)).casefold(),
]


class Header:
    """The rows above the data, any of which may hold the names."""

    def __init__(self, layout: Layout, unknown_code_page: bool) -> None:
        self._layout = layout
        self._code_pages = ["cp1252", *CODE_PAGES] if unknown_code_page else [None]
        self._rows = [(number, layout.names(cells)) for number, cells in layout.above]
        # Titles may hold any word, so full rows come first, and of those the nearest to the data.
        self._rows.sort(key=lambda row: (sum(map(bool, row[1])) < len(layout.positions), -row[0]))

    def find(self, name: str) -> tuple[Row, int] | None:
        """The row that holds a name, and its position there."""
        for number, names in self._rows:
            for page in self._code_pages:
                spelled = [_decoded(cell, page) for cell in names]
                for strictness, spelling in enumerate(_SPELLINGS):
                    wanted = _tidy(name) if strictness < 2 else _tidy(name).casefold()
                    found = [i for i, cell in enumerate(spelled) if spelling(cell) == wanted]
                    if len(found) > 1:
                        raise TableError(
                            f"the columns {found[0]} and {found[1]} are both named {name!r}. "
                            "Rename one, or give the position from 0.",
                            number,
                        )
                    if found:
                        return (number, names), found[0]
        return None

    def listing(self) -> str:
        """The names, for a message."""
        full = [names for _, names in self._rows if len(names) >= self._layout.width][:2]
        if not full:
            return "It has no header row that fits its data: give positions from 0, or delimiter="
        names = [
            repr(_decoded(name, self._code_pages[0]))
            for name in max(full, key=lambda n: len("".join(n)))
        ]
        hint = " (if they look wrong, give encoding=)" if self._code_pages[0] else ""
        return f"Its columns are {', '.join(names[:80])}{hint}"


def _decoded(cell: str, page: str | None) -> str:
    return cell if page is None else cell.encode("latin-1").decode(page, "replace")
