"""Print the API reference, in Markdown, from the docstrings. `make docs` runs it."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.rom.contents import Report

_MADE_BY_THE_LIBRARY = (
    ltmor.ReducedModel,
    ltmor.Network,
    ltmor.Response,
    ltmor.Simulation,
    ltmor.Solution,
    ltmor.AccuracyWarning,
    Report,
)


def _signature(name: str, target: Any) -> str:
    if isinstance(target, property) or target in _MADE_BY_THE_LIBRARY:
        return name
    parameters = inspect.signature(target).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def _entry(name: str, target: Any, level: int) -> Iterator[str]:
    text = inspect.getdoc(target) or ""
    text = re.sub(r"^(Args|Attributes|Warns|Raises):$", r"\1:\n", text, flags=re.MULTILINE)
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^ {8}", "  ", text, flags=re.MULTILINE)
    yield f"{'#' * level} {name}\n\n`{_signature(name, target)}`\n\n{text}\n"
    if inspect.isclass(target):
        for member, value in vars(target).items():
            if not member.startswith("_") and (
                inspect.isroutine(value) or isinstance(value, property)
            ):
                yield from _entry(f"{name}.{member}", getattr(target, member), level + 1)


def reference() -> str:
    """The whole page."""
    names = {name: getattr(ltmor, name) for name in ltmor.__all__} | {"model.report": Report}
    names |= {f"plot.{name}": getattr(ltmor.plot, name) for name in ltmor.plot.__all__}
    head = "# API reference\n\nMade from the docstrings by `make docs`. Nothing else is public.\n"
    entries = [part for name, target in names.items() for part in _entry(name, target, 2)]
    return "\n".join([head, *entries])


if __name__ == "__main__":
    print(reference(), end="")
