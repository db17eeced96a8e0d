"""The small matrices of a model file: writing them, and reading those of any version."""

from dataclasses import fields
from typing import Any

import numpy as np

from ..common.checks import Array, positive_number, real_number
from ..rom.equation import HEAT, WAVE
from ..rom.liftings import KnownFields
from ..rom.outputs import OutputMatrices
from ..rom.parameters.ranges import Parameters
from ..rom.residual import Functionals, join_parts, split_parts
from ..rom.stability import Growth, Stability
from ..rom.system import ComponentMatrices, ReducedSystem, WaveArrays
from .archive import Archive, DamagedError


def system_arrays(system: ReducedSystem) -> dict[str, Array]:
    """Return the arrays of a reduced system, by their names in a model file."""
    known, outputs, parts = system.known, system.outputs, system.components
    arrays = {
        "boundary_columns": system.boundary_columns,
        "traced": known.has_boundary_values,
        "lifting_residual": known.lifting_residual,
        "mass": system.mass,
        "stiffness": system.stiffness,
        "loads": system.loads,
        "flushed": system.dropped_load,
        "shed": system.projected_initial,
        "precise_modes": system.precise_modes,
        "independence": parts.independence,
    }
    if system.residual:
        joined = join_parts(system.residual)
        arrays |= {"residual": joined.coordinates, "defects": joined.solver_errors}
    arrays |= arrays_of(system.parameters, "parameter_") | arrays_of(system.stability, "")
    arrays |= {name: getattr(outputs, name) for name in ("is_flux", "flux_mass", "flux_residual")}
    for name in "fields", "rates", "loads", "norms", "sizes":
        arrays[f"output_{name}"] = getattr(outputs, name)
    arrays |= {f"component_{n}": getattr(parts, n) for n in ("mass", "stiffness", "sketch")}
    if system.has_singular_mass:
        arrays |= {"massless_fields": known.is_massless, "massless_sources": known.massless_loads}
        arrays |= {"massless_outputs": outputs.massless, "massless_start": outputs.start}
    if known.impulses is not None:
        arrays["impulses"] = known.impulses
    return arrays if system.waves is None else arrays | arrays_of(system.waves, "wave_")


def arrays_of(record: Any, prefix: str) -> dict[str, Array]:
    """Return the fields of a dataclass that are arrays, each under its name after a prefix."""
    members = {prefix + field.name: getattr(record, field.name) for field in fields(record)}
    return {name: member for name, member in members.items() if isinstance(member, np.ndarray)}


def growth_entry(growth: Growth) -> dict[str, Any]:
    """Return the growth of errors as the header of a model file holds it."""
    numbers = {"shift": growth.shift, "rate": growth.rate, "gain": growth.gain}
    return numbers | {"doubt": growth.why_estimated}


def read_system(archive: Archive, header: dict[str, Any], columns: int, rows: int) -> ReducedSystem:
    """Read the reduced system of a model with so many columns of signals and rows of outputs."""
    names, version = tuple(header["parameters"]), header["version"]
    parameters = Parameters(
        names,
        low=archive.read("parameter_low", (len(names),)),
        high=archive.read("parameter_high", (len(names),)),
        default=archive.read("parameter_default", (len(names),)),
        exponents=archive.read("parameter_exponents", (None, len(names))),
    )
    has_boundary_values = archive.read("traced", (None,), "b")
    initial = archive.read("shed", (None,))
    terms, known, size = len(parameters.exponents), len(has_boundary_values), len(initial)
    order = header["order"] if version > 2 else 1
    if order not in (1, 2):
        raise ValueError(f"the order of its equation is {order!r}")
    sources, width = columns + order * (known - 1), known + size
    symmetric = bool(header["symmetric"])
    symmetric_mass = version < 4 or bool(header["symmetric_mass"])
    is_singular = version > 3 and bool(header["singular_mass"])
    added = _arrays_of_version_2(archive, version, terms, rows, known, size)
    bounded = added["output_norms"].shape[1]
    all_rows = bounded or rows

    def of_massless(name: str, *shape: int | None, kind: str = "f") -> Array:
        if is_singular:
            return archive.read(f"massless_{name}", shape, kind)
        return np.zeros([n or 0 for n in shape], bool if kind == "b" else float)

    def optional(name: str, *shape: int) -> Array | None:
        return archive.read(name, shape) if version > 7 and name in header["arrays"] else None

    is_massless = of_massless("fields", known, kind="b")
    counts = {"sources": sources, "couplings": known, "outputs": bounded}
    counts |= dict.fromkeys((WAVE if order == 2 else HEAT).derivatives, size)
    counts |= {"stiffness_transposed": size} if bounded and not symmetric else {}
    counts |= {"mass_transposed": size} if bounded and not symmetric_mass else {}
    residual = {}
    if not _is_nested(header):
        joined = Functionals(
            archive.read("residual", (terms, None, sum(counts.values()))),
            archive.read("defects", (terms, sum(counts.values()))),
        )
        residual = split_parts(joined, counts)
    wave_shapes = {
        "damping": (terms, size, size),
        "momentum": (terms, size),
        "initial_slopes": (columns,),
        "source_norms": (terms, sources),
        "damping_limits": (3, terms),
        "dissipation": (),
        "lowest_frequency": (),
        "output_damping": (terms, all_rows, width),
        "output_damping_norms": (2, terms, all_rows),
    }
    waves = None
    if order == 2:
        waves = WaveArrays(
            is_cluster=archive.read("wave_is_cluster", (len(added["component_sketch"]),), "b"),
            couplings=optional("wave_couplings", terms, 2, size, size),
            **{name: archive.read(f"wave_{name}", shape) for name, shape in wave_shapes.items()},
        )
    return ReducedSystem(
        equation=WAVE if order == 2 else HEAT,
        t_end=positive_number(header["t_end"], "t_end"),
        parameters=parameters,
        symmetric=symmetric,
        symmetric_mass=symmetric_mass,
        has_singular_mass=is_singular,
        boundary_columns=archive.read("boundary_columns", (columns,), "b"),
        known=KnownFields(
            has_boundary_values,
            is_massless,
            archive.read("lifting_residual", (terms, None, known - 1 - int(is_massless.sum()))),
            of_massless("sources", terms, None, columns + known - 1),
            optional("impulses", known, columns),
        ),
        mass=archive.read("mass", (terms, width, width)),
        stiffness=archive.read("stiffness", (terms, width, width)),
        loads=archive.read("loads", (terms, size, sources)),
        dropped_load=added["flushed"],
        projected_initial=initial,
        residual=residual,
        stability=Stability(
            _growth(header),
            archive.read("energy_limits", (3, terms)),
            archive.read("mass_limits", (3, terms)),
            added["fastest_rate"],
            _decay_rate(header),
            archive.read("anchors", (None, terms), "b")
            if "anchors" in header.get("arrays", ())
            else None,
        ),
        outputs=OutputMatrices(
            is_flux=added["is_flux"],
            fields=archive.read("output_fields", (terms, all_rows, width)),
            rates=archive.read("output_rates", (terms, all_rows, width)),
            loads=archive.read("output_loads", (terms, all_rows, columns)),
            norms=added["output_norms"],
            sizes=added["output_sizes"],
            flux_mass=added["flux_mass"],
            flux_residual=added["flux_residual"],
            massless=of_massless("outputs", terms, None, bounded if names else 0),
            start=of_massless("start", terms, rows),
        ),
        components=ComponentMatrices(
            added["component_mass"],
            added["component_stiffness"],
            added["component_sketch"],
            added["independence"],
        ),
        precise_modes=added["precise_modes"],
        waves=waves,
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


def _is_nested(header: dict[str, Any]) -> bool:
    return header["version"] > 5 and header["nesting"] is not None


def _decay_rate(header: dict[str, Any]) -> float:
    if header.get("decay_rate") is None:
        return -np.inf
    rate = real_number(header["decay_rate"], "decay_rate")
    if rate * header["t_end"] <= -1:
        raise ValueError("its decay rate is impossible")
    return rate


def _growth(header: dict[str, Any]) -> Growth:
    if header["version"] < 4:
        return Growth()
    entries = header["growth"]
    shift, rate, gain = (real_number(entries[name], name) for name in ("shift", "rate", "gain"))
    is_proved = entries["doubt"] is None and not _is_nested(header)
    if not 0 <= rate <= shift or gain < 1 or header["certified"] != is_proved:
        raise ValueError("its growth is impossible")
    return Growth(shift, rate, gain, entries["doubt"] and str(entries["doubt"]))
