"""The model file. The manual documents its format, which later releases must go on reading."""

import json
import math
import os
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..common.checks import ascending, positive_number, real_number
from ..common.files import replacing
from ..rom.contents import LOOSEST_TOL, Contents, Nesting, Report
from ..rom.fields import FieldBasis, FieldSpace
from ..rom.inputs.channels import Channel
from ..rom.maxima import Maximum
from ..rom.outputs import OutputTolerances
from ..rom.parameters.signals import require_may_vary
from ..rom.stability import Growth
from ..rom.system import ReducedSystem
from ..signals.piecewise import Piecewise
from ..signals.signal import Signal
from .archive import Archive, DamagedError, open_archive
from .nonlinear_arrays import nonlinear_arrays, nonlinear_entry, read_nonlinear
from .stored_basis import StoredBasis
from .system_arrays import arrays_of, growth_entry, read_system, system_arrays

_FORMAT = "ltmor_dolfinx model"
_VERSION = 9
_OPTIONAL = ("impulses", "wave_couplings", "anchors")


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
    arrays |= system_arrays(system) | (
        nonlinear_arrays(system.nonlinear) if system.nonlinear else {}
    )
    for prefix, channels in ("signal", contents.channels), ("schedule", system.parameters.signals):
        for number, channel in enumerate(channels):
            arrays |= arrays_of(channel.signal.pieces, f"{prefix}{number}_")
    for number, maximum in enumerate(system.maxima):
        arrays |= arrays_of(replace(maximum, all_nodes=None), f"max{number}_")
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
        "singular_mass": system.has_singular_mass,
        "certified": contents.why_estimated is None,
        "nesting": contents.nesting and asdict(contents.nesting),
        "nonlinear": system.nonlinear and nonlinear_entry(system.nonlinear),
        "arrays": [name for name in _OPTIONAL if name in arrays],
        "maxima": [[m.row, m.limit if math.isfinite(m.limit) else None] for m in system.maxima],
        "has_field_tol": contents.has_field_tol,
        "growth": growth_entry(system.stability.growth),
        "decay_rate": system.stability.decay_rate
        if math.isfinite(system.stability.decay_rate)
        else None,
        "parameters": system.parameters.names,
        "inputs": list(map(_entry, contents.channels)),
        "schedules": list(map(_entry, system.parameters.signals)),
        "any_input": contents.any_input,
        "t_min": contents.t_min,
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


def _entry(channel: Channel) -> dict[str, Any]:
    return {
        "name": channel.name,
        "label": channel.signal.label,
        "offset": channel.offset,
        "sampled": channel.has_update,
        "caveat": channel.signal.caveat,
        "steady_at": channel.steady_at,
    }


def _oldest_version(contents: Contents) -> int:
    """The first format version that can hold the model, which the most releases can read."""
    system = contents.system
    waves = system.waves
    if system.maxima:
        return 9
    if system.known.impulses is not None:
        return 8
    if waves is not None and (system.has_singular_mass or waves.couplings is not None):
        return 8
    if system.nonlinear is not None:
        return 7
    if contents.nesting is not None or not contents.has_field_tol:
        return 6
    if system.parameters.signals:
        return 5
    is_steady = any(c.replaceable and c.steady_at is not None for c in contents.channels)
    if system.stability.growth != Growth() or system.has_singular_mass or is_steady:
        return 4
    return 2 if system.waves is None else 3


def _field_count(contents: Contents) -> int:
    return contents.system.known.count + 1 + contents.modes.shape[1]


def load(
    path: str | os.PathLike[str], space: FieldSpace | None
) -> tuple[Contents, FieldBasis | StoredBasis | None]:
    """Read a model, with its fields on `space` if there is one."""
    with open_archive(path) as archive:
        header = _header(archive, path)
        try:
            contents = _contents(archive, header)
            description = header["space"]
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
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


def _channels(archive: Archive, entries: list[dict[str, Any]], prefix: str) -> tuple[Channel, ...]:
    return tuple(
        Channel(
            entry["name"],
            Signal(
                entry["label"], None, _pieces(archive, f"{prefix}{number}_"), entry.get("caveat")
            ),
            float(entry["offset"]),
            bool(entry["sampled"]),
            None if entry.get("steady_at") is None else real_number(entry["steady_at"], "a start"),
        )
        for number, entry in enumerate(entries)
    )


def _with_schedules(
    archive: Archive, header: dict[str, Any], system: ReducedSystem
) -> ReducedSystem:
    if header["version"] < 5:
        return system
    signals, parameters = _channels(archive, header["schedules"], "schedule"), system.parameters
    names = [channel.name for channel in signals if channel.columns == 1]
    if len(names) < len(signals) or names != [name for name in parameters.names if name in names]:
        raise ValueError("the schedules do not match the parameters")
    require_may_vary(parameters, map(str, names), system.equation.order, system.mass_terms)
    return replace(system, parameters=replace(parameters, signals=signals))


def _contents(archive: Archive, header: dict[str, Any]) -> Contents:
    channels = _channels(archive, header["inputs"], "signal")
    outputs = {str(name): tuple(map(int, shape)) for name, shape in header["outputs"]}
    rows = sum(int(np.prod(shape)) for shape in outputs.values())
    system = read_system(archive, header, sum(channel.columns for channel in channels), rows)
    if header["version"] > 6 and header["nonlinear"] is not None:
        system = replace(system, nonlinear=read_nonlinear(archive, header["nonlinear"], system))
    if header["version"] > 8:
        maxima = (_maximum(archive, system, n, *entry) for n, entry in enumerate(header["maxima"]))
        system = replace(system, maxima=tuple(maxima))
    points = tuple(complex(*pair) for pair in header["report"]["laplace_points"])
    modes = archive.read("modes", (system.dimension, None))
    return Contents(
        _with_schedules(archive, header, system),
        modes,
        range(modes.shape[1] + 1).index(header["rank"]),
        archive.read("singular_values", (None,)),
        channels,
        outputs,
        min(float(header["tol"]), LOOSEST_TOL),
        _tolerances(header, rows),
        int(header["unknowns"]),
        Report(**{**header["report"], "laplace_points": points}),
        None if header.get("any_input") is None else bool(header["any_input"]),
        header["version"] < 6 or bool(header["has_field_tol"]),
        None if system.residual else _nesting(header["nesting"], system.dimension),
        None if header.get("t_min") is None else positive_number(header["t_min"], "t_min"),
    )


def _maximum(archive: Archive, system: ReducedSystem, number: int, row: int, limit: Any) -> Maximum:
    axes = archive.read(f"max{number}_axes", (None, system.known.count + system.dimension))
    nodes, widths = (
        archive.read(f"max{number}_{n}", (None, len(axes))) for n in ("nodes", "widths")
    )
    if len(nodes) < max(len(widths), 1) or len(axes) > axes.shape[1]:
        raise ValueError("a Max has too few nodes, or too many axes")
    row = range(len(system.outputs.is_flux)).index(row)
    return Maximum(
        row, axes, nodes, widths, np.inf if limit is None else real_number(limit, "limit")
    )


def _nesting(entry: dict[str, Any], dimension: int) -> Nesting:
    size = range(dimension + 1).index(entry["coarse_size"])
    return Nesting(size, positive_number(entry["accuracy"], "accuracy"), str(entry["reason"]))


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


def _pieces(archive: Archive, prefix: str) -> Piecewise:
    breaks = ascending(archive.read(prefix + "breaks", (None,)), "breaks")
    errors = archive.read(prefix + "errors", (len(breaks) - 1, None))
    shape = (len(errors), None, errors.shape[1])
    return Piecewise(breaks, archive.read(prefix + "coefficients", shape), errors)
