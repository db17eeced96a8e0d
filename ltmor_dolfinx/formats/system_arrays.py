"""Reading the small matrices of a model file of any version."""

from typing import Any

import numpy as np

from ..common.checks import Array, positive_number, real_number
from ..online.growth import Growth
from ..online.massless import MasslessArrays
from ..online.parabolic import Parabolic
from ..online.parameters import Parameters
from ..online.system import ProjectedSystem, WaveArrays
from ..online.waves.equation import Wave
from .archive import Archive, DamagedError


def read_system(
    archive: Archive, header: dict[str, Any], columns: int, rows: int
) -> ProjectedSystem:
    """That of a model with so many columns of signals and rows of outputs."""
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
        decay_rate=_decay_rate(header),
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
    if not 0 <= rate <= shift or gain < 1 or header["certified"] != (entries["doubt"] is None):
        raise ValueError("its growth is impossible")
    return Growth(shift, rate, gain, entries["doubt"] and str(entries["doubt"]))
