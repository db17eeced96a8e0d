"""The model file. The manual documents its format, which later releases must go on reading."""

import json
import math
import os
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ..common.checks import Array, ascending, positive_number, real_number
from ..common.files import replacing
from ..online.bounds.outputs import OutputTolerances
from ..online.contents import LOOSEST_TOL, Contents, Report
from ..online.fields import FieldBasis, FieldSpace
from ..online.growth import Growth
from ..online.inputs import Channel
from ..online.massless import MasslessArrays
from ..online.parabolic import Parabolic
from ..online.parameters import Parameters
from ..online.system import ProjectedSystem, WaveArrays
from ..online.waves.equation import Wave
from ..signals.piecewise import Piecewise
from ..signals.signal import Signal
from .archive import Archive, DamagedError, open_archive
from .stored_basis import StoredBasis

_FORMAT = "ltmor_dolfinx model"
_VERSION = 4
_NAMES_IN_FILE = {"has_boundary_values": "traced", "projected_initial": "shed"}


def save(
    path: str | os.PathLike[str],
    contents: Contents,
    basis: FieldBasis | StoredBasis | None,
    *,
    keep_basis: bool,
) -> str | None:
    """Write a model, and return a warning if its basis is lost."""
    system, tolerances, space = contents.system, contents.output_tolerances, None
    arrays = {"modes": contents.modes, "singular_values": contents.singular_values}
    arrays |= _arrays(system, "") | _arrays(system.parameters, "parameter_")
    arrays |= {} if system.waves is None else _arrays(system.waves, "wave_")
    arrays |= {} if system.massless is None else _arrays(system.massless, "massless_")
    for number, channel in enumerate(contents.channels):
        arrays |= _arrays(channel.signal.pieces, f"signal{number}_")
    loss = None
    if isinstance(basis, FieldBasis) and keep_basis:
        space, exported = basis.space.export(basis.fields)
        arrays |= exported
    elif isinstance(basis, StoredBasis) and keep_basis:
        if stored := basis.arrays(_field_count(contents)):
            space, arrays = basis.description, arrays | stored
        else:
            loss = (
                f"The model was saved without its basis, because {basis.path} no longer holds it "
                "whole. Load a sound copy again, or give basis=False."
            )
    report = asdict(contents.report)
    report["laplace_points"] = [[s.real, s.imag] for s in contents.report.laplace_points]
    header = {
        "format": _FORMAT,
        "version": _oldest_version(contents),
        "order": system.equation.order,
        "t_end": system.t_end,
        "tol": contents.tol,
        "rank": contents.rank,
        "unknowns": contents.unknowns,
        "symmetric": system.symmetric,
        "symmetric_mass": system.symmetric_mass,
        "singular_mass": system.massless is not None,
        "certified": system.growth.is_proved,
        "growth": asdict(system.growth),
        "parameters": system.parameters.names,
        "inputs": [
            {"name": c.name, "label": c.signal.label, "offset": c.offset, "sampled": c.has_update}
            | {"caveat": c.signal.caveat, "steady_at": c.steady_at}
            for c in contents.channels
        ],
        "outputs": list(contents.outputs.items()),
        "output_tolerances": [
            [value if math.isfinite(value) else None, absolute]
            for value, absolute in zip(
                tolerances.values.tolist(), tolerances.absolute.tolist(), strict=True
            )
        ],
        "report": report,
        "space": space,
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)

    def write() -> None:
        with replacing(path) as stream:
            np.savez(stream, **arrays)  # type: ignore[arg-type]

    if isinstance(basis, FieldBasis):
        basis.space.on_first_rank(write)
    else:
        write()
    return loss


def _oldest_version(contents: Contents) -> int:
    """The first that can hold the model, so that older releases read all that they can."""
    system = contents.system
    is_steady = any(c.replaceable and c.steady_at is not None for c in contents.channels)
    if system.growth != Growth() or system.massless is not None or is_steady:
        return 4
    return 2 if system.waves is None else 3


def _field_count(contents: Contents) -> int:
    return len(contents.system.has_boundary_values) + 1 + contents.modes.shape[1]


def _arrays(record: Any, prefix: str) -> dict[str, Array]:
    members = {field.name: getattr(record, field.name) for field in fields(record)}
    return {
        prefix + _NAMES_IN_FILE.get(name, name): member
        for name, member in members.items()
        if isinstance(member, np.ndarray)
    }


def load(
    path: str | os.PathLike[str], space: FieldSpace | None
) -> tuple[Contents, FieldBasis | StoredBasis | None]:
    """Read a model, with its fields on `space` if there is one."""
    with open_archive(path) as archive:
        header = _header(archive, path)
        try:
            contents = _contents(archive, header)
            description = header["space"]
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise DamagedError(f"its header does not describe a model ({error})") from error
        if space is None and description is None:
            return contents, None
        if description is None:
            raise ValueError(
                f"{os.fspath(path)} was saved without its basis, so it has no fields. "
                "Load it without V, or save the model again with basis=True."
            )
        if not isinstance(description, dict) or "size" not in description:
            raise DamagedError("its header does not describe a space")
        size = description["size"]
        shapes = {"basis": (_field_count(contents), size), "places": (4, size)}
        if space is None:
            return contents, StoredBasis(path, archive, description, shapes)
        adopted = space.adopt(description, lambda name: archive.read(name, shapes[name]))
        return contents, FieldBasis(space, adopted)


def _header(archive: Archive, path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        header = json.loads(archive.read("header", (None,), "u").tobytes())
    except (ValueError, RecursionError) as error:
        raise DamagedError("its header is not JSON") from error
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise DamagedError("its header names another format")
    version = header.get("version")
    if not isinstance(version, int) or version < 1:
        raise DamagedError("its header has no format version")
    if version > _VERSION:
        raise ValueError(
            f"{os.fspath(path)} has format version {version}, which is newer than the version "
            f"{_VERSION} that this release reads. Upgrade ltmor_dolfinx."
        )
    return header


def _contents(archive: Archive, header: dict[str, Any]) -> Contents:
    channels = tuple(
        Channel(
            entry["name"],
            Signal(entry["label"], None, _pieces(archive, f"signal{number}_"), entry.get("caveat")),
            float(entry["offset"]),
            bool(entry["sampled"]),
            None if entry.get("steady_at") is None else real_number(entry["steady_at"], "a start"),
        )
        for number, entry in enumerate(header["inputs"])
    )
    outputs = {str(name): tuple(map(int, shape)) for name, shape in header["outputs"]}
    rows = sum(int(np.prod(shape)) for shape in outputs.values())
    system = _system(archive, header, sum(channel.columns for channel in channels), rows)
    points = tuple(complex(*pair) for pair in header["report"]["laplace_points"])
    modes = archive.read("modes", (system.dimension, None))
    return Contents(
        system,
        modes,
        range(modes.shape[1] + 1).index(header["rank"]),
        archive.read("singular_values", (None,)),
        channels,
        outputs,
        min(float(header["tol"]), LOOSEST_TOL),
        _tolerances(header, rows),
        int(header["unknowns"]),
        Report(**{**header["report"], "laplace_points": points}),
    )


def _tolerances(header: dict[str, Any], rows: int) -> OutputTolerances:
    if header["version"] == 1:
        return OutputTolerances.none(rows)
    entries = header["output_tolerances"]
    if len(entries) != rows:
        raise ValueError("the tolerances do not match the outputs")
    return OutputTolerances(
        np.array([np.inf if v is None else positive_number(v, "a tolerance") for v, _ in entries]),
        np.array([bool(absolute) for _, absolute in entries], bool),
    )


def _growth(header: dict[str, Any]) -> Growth:
    if header["version"] < 4:
        return Growth()
    entries = header["growth"]
    shift, rate, gain = (real_number(entries[name], name) for name in ("shift", "rate", "gain"))
    if not 0 <= rate <= shift or gain < 1 or header["certified"] != (entries["doubt"] is None):
        raise ValueError("its growth is impossible")
    return Growth(shift, rate, gain, entries["doubt"] and str(entries["doubt"]))


def _pieces(archive: Archive, prefix: str) -> Piecewise:
    breaks = ascending(archive.read(prefix + "breaks", (None,)), "breaks")
    errors = archive.read(prefix + "errors", (len(breaks) - 1, None))
    shape = (len(errors), None, errors.shape[1])
    return Piecewise(breaks, archive.read(prefix + "coefficients", shape), errors)


def _system(archive: Archive, header: dict[str, Any], columns: int, rows: int) -> ProjectedSystem:
    names = tuple(header["parameters"])
    parameters = Parameters(
        names,
        low=archive.read("parameter_low", (len(names),)),
        high=archive.read("parameter_high", (len(names),)),
        default=archive.read("parameter_default", (len(names),)),
        exponents=archive.read("parameter_exponents", (None, len(names))),
    )
    has_boundary_values, projected_initial = (
        archive.read("traced", (None,), "b"),
        archive.read("shed", (None,)),
    )
    terms, known, size = len(parameters.exponents), len(has_boundary_values), len(projected_initial)
    order = header["order"] if header["version"] > 2 else 1
    if order not in (1, 2):
        raise ValueError(f"the order of its equation is {order!r}")
    sources = columns + order * (known - 1)
    symmetric = bool(header["symmetric"])
    symmetric_mass = header["version"] < 4 or bool(header["symmetric_mass"])
    added = _arrays_of_version_2(archive, header["version"], terms, rows, known, size)
    bounded, massless = added["output_norms"].shape[1], None
    if header["version"] > 3 and header["singular_mass"]:
        massless = MasslessArrays(
            archive.read("massless_fields", (known,), "b"),
            archive.read("massless_sources", (terms, None, sources)),
            archive.read("massless_outputs", (terms, None, bounded if names else 0)),
            archive.read("massless_start", (terms, rows)),
        )
    liftings = known - 1 - (0 if massless is None else int(massless.fields.sum()))
    rows = bounded or rows
    transposed = (not symmetric) + (not symmetric_mass) if bounded else 0
    generators = sources + known + (1 + order + transposed) * size + bounded
    shapes = {
        "mass": (terms, known + size, known + size),
        "stiffness": (terms, known + size, known + size),
        "loads": (terms, size, sources),
        "residual": (terms, None, generators),
        "defects": (terms, generators),
        "lifting_residual": (terms, None, liftings),
        "energy_limits": (3, terms),
        "mass_limits": (3, terms),
        "output_fields": (terms, rows, known + size),
        "output_rates": (terms, rows, known + size),
        "output_loads": (terms, rows, columns),
    }
    components = len(added["component_sketch"])
    wave_shapes = {
        "damping": (terms, size, size),
        "momentum": (terms, size),
        "initial_slopes": (columns,),
        "source_norms": (terms, sources),
        "damping_limits": (3, terms),
        "dissipation": (),
        "lowest_frequency": (),
        "output_damping": (terms, rows, known + size),
        "output_damping_norms": (2, terms, rows),
    }
    waves = None
    if order == 2:
        waves = WaveArrays(
            is_cluster=archive.read("wave_is_cluster", (components,), "b"),
            **{name: archive.read(f"wave_{name}", shape) for name, shape in wave_shapes.items()},
        )
    return ProjectedSystem(
        equation=Parabolic() if waves is None else Wave(),
        waves=waves,
        massless=massless,
        t_end=positive_number(header["t_end"], "t_end"),
        parameters=parameters,
        symmetric=symmetric,
        symmetric_mass=symmetric_mass,
        growth=_growth(header),
        boundary_columns=archive.read("boundary_columns", (columns,), "b"),
        has_boundary_values=has_boundary_values,
        projected_initial=projected_initial,
        **added,
        **{name: archive.read(name, shape) for name, shape in shapes.items()},
    )


def _arrays_of_version_2(
    archive: Archive, version: int, terms: int, rows: int, known: int, size: int
) -> dict[str, Array]:
    """The arrays that version 2 added. For version 1 they say: no bounds, and no components."""
    if version == 1:
        is_flux = archive.read("output_rates", (terms, rows, known + size)).any(axis=(0, 2))
        bounded = components = 0
    else:
        is_flux = archive.read("is_flux", (rows,), "b")
        bounded = archive.read("output_norms", (terms, None)).shape[1]
        components = len(archive.read("component_sketch", (None, None, known + size)))
        if 0 < bounded < rows:
            raise DamagedError("its array 'output_norms' has too few rows")
    tests = int(is_flux.sum()) + bounded - rows if bounded else 0
    if version > 3:  # The corrections of the fluxes may be followed by other rows.
        tests = min(archive.read("flux_mass", (terms, None, None)).shape[1], tests)
    shapes: dict[str, tuple[int | None, ...]] = {
        "flushed": (terms,),
        "output_norms": (terms, bounded),
        "output_sizes": (terms, bounded, known),
        "flux_mass": (terms, tests, tests),
        "flux_residual": (terms, None, tests),
        "fastest_rate": (),
        "component_mass": (terms, components, known + size, known + size),
        "component_stiffness": (terms, components, known + size, known + size),
        "component_sketch": (components, None, known + size),
        "independence": (),
    }
    arrays = {
        name: np.zeros([n or 0 for n in shape]) if version == 1 else archive.read(name, shape)
        for name, shape in shapes.items()
    }
    precise = np.array(False) if version == 1 else archive.read("precise_modes", (), "b")
    return arrays | {"is_flux": is_flux, "precise_modes": precise}
