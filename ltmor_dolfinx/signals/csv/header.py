"""Finding a column by its name."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress

from .decoding import CODE_PAGES, TableError
from .layout import Layout, Row

_CAPTION_ROWS = 5  # Names, units and the like.
_LISTED_NAMES = 80  # In a message: all columns of a weather file, but not thousands.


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
        self._run_together: dict[int, str] = {}
        self._rows = [(number, layout.names(cells)) for number, cells in layout.above]
        self._captions: list[Row] = []
        for i in reversed(range(len(self._rows))[-_CAPTION_ROWS:]):
            number, cells = layout.above[i]
            self._rows[i] = number, self._aligned(*self._rows[i])
            is_full = len(self._rows[i][1]) >= layout.width
            has_values = any(map(layout.source.vocabulary.is_value, self._rows[i][1]))
            if self._captions and (has_values or not is_full):
                break
            if is_full and not (layout.may_be_data(cells) and not layout.label(cells)):
                self._captions.append(self._rows[i])
        # Titles may hold any word, so full rows come first, and of those the nearest to the data.
        self._rows.sort(key=lambda row: (sum(map(bool, row[1])) < len(layout.positions), -row[0]))

    def _aligned(self, number: int, names: list[str]) -> list[str]:
        """Names that are more or fewer than the cells of the data, where the text shows why."""
        layout = self._layout
        if len(names) == layout.width - 1 and _has_row_names(layout):
            return ["", *names]
        if layout.delimiter == "\t" and len(names) == 1 and not self._captions:
            return names[0].split() if len(names[0].split()) == layout.width else names
        if layout.delimiter != " " or len(names) <= layout.width:
            return names
        line = re.sub(r"^[#%]+ *", lambda mark: " " * len(mark[0]), layout.source.line(number))
        groups = list(re.finditer(r"\S+( \S+)*", line))
        if len(groups) == layout.width:
            return [group[0].strip('"') for group in groups]
        starts = _starts(layout)
        if len(groups) < 2 or len(starts) != layout.width or groups[1].start() != starts[1]:
            return names
        self._run_together[number] = line
        return [groups[0][0]] + [""] * (layout.width - 1)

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
            if number in self._run_together and (position := self._place(number, name)):
                return (number, names), position
        return None

    def _place(self, number: int, name: str) -> int | None:
        """The column over which a name starts, or the last one if the name ends the row."""
        line, starts = self._run_together[number], _starts(self._layout)
        matches = list(re.finditer(rf"(?<!\S){re.escape(name)}(?!\S)", line, re.IGNORECASE))
        if len(matches) != 1:
            return None
        if matches[0].start() in starts:
            return starts.index(matches[0].start())
        # Its last word alone, such as a number, would not tell one column from another.
        return len(starts) - 1 if matches[0].end() == len(line) and " " in name else None

    def heads(self, name: str) -> bool:
        """Whether a name stands in a row that has one for each column, as a title has not."""
        try:
            found = self.find(name)
        except TableError:
            return True
        return found is not None and self._layout.width <= len(found[0][1])

    def is_caption(self, row: Row) -> bool:
        """Whether a row is one of those with a name or a unit for each column."""
        return row in self._captions

    def at(self, position: int) -> list[str]:
        """The name and the unit of a column, from the top, as far as the header has them."""
        names = [row[position] for _, row in reversed(self._captions) if position < len(row)]
        return [_tidy(_decoded(name, self._code_pages[0])) for name in names]

    @property
    def width(self) -> int:
        """The number of names, or 0 if no row has one for each column."""
        return max((len(names) for _, names in self._captions), default=0)

    def describe(self, position: int) -> str:
        """A column, for a message."""
        name = max(self.at(position), key=len, default="")
        return f"column {position} ({name!r})" if name else f"column {position}"

    def advice(self, name: str) -> str:
        """Return advice for a name that is not among the columns."""
        layout, wanted = self._layout, _tidy(name).casefold()
        with suppress(TableError):
            for number, cells in layout.source.rows(layout.delimiter):
                if number > layout.typical[0] and len(cells) > 1 and layout.label(cells):
                    spellings = {f(cell) for cell in layout.names(cells) for f in _SPELLINGS[2:]}
                    if wanted in spellings:
                        return f"For the table that starts in row {number}, give skip={number - 1}"
        return self.listing()

    def listing(self) -> str:
        """The names, for a message."""
        if self._run_together:
            return "Its names run into each other: give the column's position from 0"
        full = [names for _, names in self._rows if len(names) >= self._layout.width][:2]
        if not full:
            return "It has no header row that fits its data: give positions from 0, or delimiter="
        names = [
            repr(_decoded(name, self._code_pages[0]))
            for name in max(full, key=lambda n: len("".join(n)))
        ]
        hint = " (if they look wrong, give encoding=)" if self._code_pages[0] else ""
        return f"Its columns are {', '.join(names[:_LISTED_NAMES])}{hint}"


def _starts(layout: Layout) -> list[int]:
    """Where in its line each cell of a typical row starts."""
    return [cell.start() for cell in re.finditer(r"\S+", layout.source.line(layout.typical[0]))]


def _has_row_names(layout: Layout) -> bool:
    """R starts each row with its name in quotes, and puts no name over those."""
    line = layout.source.line(layout.typical[0])
    first = layout.typical[1][0]
    is_name = first.isdecimal() or layout.source.vocabulary.is_text(first)
    return is_name and line.startswith('"') and line.count('"') < 2 * layout.width


def _decoded(cell: str, page: str | None) -> str:
    return cell if page is None else cell.encode("latin-1").decode(page, "replace")
