"""A time series as XDMF: DOLFINx writes the HDF5 file, and the XML is put together here."""

import copy
import itertools
import os
import re
import shutil
import tempfile
import xml.etree.ElementTree as ElementTree
from collections.abc import Iterator, Sequence
from pathlib import Path

from dolfinx import fem, io

from ...common.files import replacing
from ...linalg.ranks import on_first_rank

# DOLFINx rewrites all the XML with each field, so it gets an empty one after this many times.
_BATCH = 16
_TIMES_PER_GROUP = 2**13  # HDF5 rewrites the list of a group's members with each batch.
_PLAIN_NAME = re.compile(r"\w[\w .+-]*")


def heavy_file(path: Path) -> Path:
    """The HDF5 file beside `path`. In XDMF a colon ends its name, and blanks may not start it."""
    stem = re.sub(r":|^\s", lambda match: f"%{ord(match[0]):02X}", path.stem)
    return path.with_name(f"{stem}.h5")


def write_xdmf(path: Path, fields: Sequence[fem.Function], times: Iterator[float]) -> None:
    """Write `fields` after each of `times` is drawn. Collective on their mesh."""
    mesh, names = fields[0].function_space.mesh, [field.name for field in fields]
    comm = mesh.comm
    folder = Path(on_first_rank(comm, lambda: tempfile.mkdtemp(".partial", ".", path.parent)))
    draft = folder / "draft.xdmf"
    try:
        with io.XDMFFile(comm, draft, "w") as file:
            file.write_mesh(mesh)
        empty = on_first_rank(comm, draft.read_bytes)
        grids: list[ElementTree.Element] = []
        by_group: dict[str, str] = {}

        def collect() -> None:
            grids.extend(ElementTree.parse(draft).iterfind("Domain/Grid/Grid"))
            draft.write_bytes(empty)

        for batch, first in enumerate(times):
            for number, (field, name) in enumerate(zip(fields, names, strict=True)):
                field.name = _group(name, number, batch * _BATCH // _TIMES_PER_GROUP)
                by_group[field.name] = name
            with io.XDMFFile(comm, draft, "a") as file:
                for time in itertools.chain([first], itertools.islice(times, _BATCH - 1)):
                    for field in fields:
                        file.write_function(field, time)
            on_first_rank(comm, collect)

        def publish() -> None:
            document = _document(
                ElementTree.fromstring(empty), grids, by_group, heavy_file(path).name
            )
            with replacing(path) as stream:
                document.write(stream, "utf-8", xml_declaration=True)
                shutil.move(draft.with_suffix(".h5"), os.path.realpath(heavy_file(path)))

        on_first_rank(comm, publish)
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


def _group(name: str, number: int, part: int) -> str:
    """A name that DOLFINx can put into a path and a query as it is."""
    return (name if _PLAIN_NAME.fullmatch(name) else f"field {number}") + f" ({part})" * (part > 0)


def _document(
    root: ElementTree.Element,
    grids: Sequence[ElementTree.Element],
    names: dict[str, str],
    heavy_name: str,
) -> ElementTree.ElementTree:
    """The mesh in `root`, and then one grid for each time with all fields on it."""
    (domain,) = root
    (mesh,) = domain
    series = ElementTree.SubElement(
        domain, "Grid", GridType="Collection", CollectionType="Temporal"
    )
    series.set("Name", next(iter(names.values())) if len(set(names.values())) == 1 else "fields")
    steps: dict[str, ElementTree.Element] = {}
    for grid in grids:
        (time,), (attribute,) = grid.findall("Time"), grid.findall("Attribute")
        if (value := time.attrib["Value"]) not in steps:
            step = ElementTree.SubElement(series, "Grid", Name=series.attrib["Name"])
            step.set("GridType", "Uniform")
            step.extend([*map(copy.deepcopy, mesh), time])
            steps[value] = step
        attribute.set("Name", names[attribute.attrib["Name"]])
        steps[value].append(attribute)
    for item in root.iter("DataItem"):
        item.text = f"{heavy_name}:{str(item.text).partition(':')[2]}"
        item.set("NumberType", item.get("NumberType", "Float"))
        item.set("Precision", "8")  # The default is 4.
    ElementTree.indent(root)
    return ElementTree.ElementTree(root)
