"""A block as an FMI 2.0 unit for co-simulation: C sources, build notes and a binary."""

import hashlib
import io
import uuid
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from importlib import import_module, resources
from pathlib import Path
from types import ModuleType

import numpy as np

from ...common.checks import UNBOUNDED, Array
from ...rom.maxima import Maximum
from ...signals import legendre
from ...signals.piecewise import stack
from . import binary
from .block import Block, resampled
from .model_description import model_description
from .nonlinear import nonlinear_code, nonlinear_numbers

_DEGREE = 3  # Of an input within a step. A reaction then has the acceleration of its support.
_STORED_ACCURACY = 1e-9, 1e-12  # Of a built-in signal's range; and if its acceleration is read.


def unit(block: Block, title: str) -> bytes:
    """The archive, which has passed FMPy's checks."""
    fmpy, compiler = _fmpy(), binary.find_compiler()
    starts = _starts(block)
    numbers = _numbers(block, starts)
    digest = hashlib.sha256(repr([numbers, block.description(), block.outputs]).encode()).digest()
    guid = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    names = ["unit.c", "polynomial.h", "maxima.h"]
    names.append("implicit.h" if block.nonlinear else "propagate.h")
    sources = {name: _filled_in(name, title) for name in names}
    sources["model.h"] = f'#define GUID "{guid}"\n{numbers}'.encode()
    files = {"modelDescription.xml": model_description(block, title, guid, starts)}
    files |= {f"sources/{name}": text for name, text in sources.items()}
    files["documentation/index.html"] = _filled_in("build_notes.html", title)
    if compiler:
        files |= _binaries(fmpy, compiler, sources, title)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            zipped.writestr(entry, data, zipfile.ZIP_DEFLATED)
    if problems := import_module("fmpy.validation").validate_fmu(archive):
        raise RuntimeError(f"FMPy finds fault with the FMU, so it was not written: {problems[0]}")
    if not compiler:
        warnings.warn(
            f"No C compiler ({', '.join(binary.COMPILERS)}) is on the PATH, so the FMU holds only "
            "its sources, which most programs cannot run. Install one or name it in CC, and export "
            "again; or build them as documentation/index.html in the FMU says.",
            stacklevel=4,
        )
    return archive.getvalue()


def _filled_in(name: str, title: str) -> bytes:
    """A file of this package, with the name of the model and the compiler's flags in place."""
    text = (resources.files(__package__) / name).read_text("ascii")
    return text.replace("@FLAGS@", " ".join(binary.FLAGS)).replace("MODEL_NAME", title).encode()


def _binaries(
    fmpy: ModuleType, compiler: list[str], sources: dict[str, bytes], title: str
) -> dict[str, bytes]:
    """The library under its paths in the archive, for whichever platform the compiler serves."""
    library = binary.compile_library(
        compiler, sources, Path(str(fmpy.__file__)).with_name("c-code")
    )
    processor, system = binary.target_of(library)
    folders = [binary.folder_for(processor, system)]
    if fmpy.platform_tuple == f"{processor}-{system}":  # On ARM, FMPy looks in the folder for x86.
        folders.append(fmpy.platform)
    return {f"binaries/{folder}/{title}{binary.SUFFIXES[system]}": library for folder in folders}


def _fmpy() -> ModuleType:
    try:
        return import_module("fmpy")
    except ImportError as error:
        raise ImportError(
            "An FMU needs the FMI headers and the checks of FMPy. Run pip install '.[fmu]' in the "
            "checkout of ltmor_dolfinx, or pip install fmpy."
        ) from error


def _starts(block: Block) -> Array:
    """The first values of the inputs, and of the parameters that may vary."""
    pins = [port.pieces(np.zeros(1)).item() for port in block.pins]
    return np.append(pins, block.values[list(block.varying)])


def _stored(block: Block) -> tuple[Array, Array]:
    """The breaks of the built-in signals; and their derivatives by piece, order and port."""
    if not block.stored:
        return np.zeros(2), np.zeros(0)
    accuracy = _STORED_ACCURACY[bool(block.d[:, 2].any())]
    parts = [resampled(port, _DEGREE, accuracy) for port in block.stored]
    pieces = stack(parts, min(part.breaks[-1] for part in parts))
    degree, lengths = min(pieces.degree, _DEGREE), np.diff(pieces.breaks)[:, None]
    at_start, slope = legendre.values(np.zeros(1), degree)[0], legendre.derivative(degree)
    taylor = [
        at_start
        @ np.linalg.matrix_power(slope, k)
        @ pieces.coefficients[:, : degree + 1]
        / lengths**k
        for k in range(_DEGREE + 1)
    ]
    return pieces.breaks, np.stack(taylor, axis=1)


def _of_maxima(maxima: Sequence[Maximum]) -> dict[str, Array]:
    """The arrays that `maxima.h` reads."""
    shapes = [[each.row, len(each.axes), len(each.nodes), len(each.widths)] for each in maxima]
    numbers = [part.ravel() for each in maxima for part in (each.axes, each.nodes, each.widths)]
    return {
        "MAX_SHAPES": np.array(shapes),
        "MAX_LIMITS": np.array([min(each.limit, UNBOUNDED) for each in maxima]),
        "MAX_NUMBERS": np.concatenate([[], *numbers]),
    }


def _numbers(block: Block, starts: Array) -> str:
    """The text in C of all numbers of a block. No name of the user's is in it."""
    parameters, varying = block.contents.system.parameters, list(block.varying)
    (breaks, taylor), (terms, orders, rows, columns) = _stored(block), block.d.shape
    sizes = {
        "STATES": len(block.start),
        "PINS": len(block.pins),
        "STORED": len(block.stored),
        "COLUMNS": columns,
        "OUTPUTS": len(block.outputs),
        "FIELDS": rows - len(block.outputs),
        "MAXIMA": len(block.contents.system.maxima),
        "PARAMETERS": len(varying),
        "TERMS": terms,
        "ORDERS": _DEGREE + 1,
        "PIECES": len(breaks) - 1,
    }
    fixed, with_signals = block.values.copy(), [channel.name for channel in parameters.signals]
    fixed[varying] = 1
    arrays = {
        "A": block.a,
        "A_NORMS": np.abs(block.a).sum(axis=2).max(axis=1, initial=0),
        "B": block.b,
        "C": block.c,
        "D": np.pad(block.d.swapaxes(1, 2), [(0, 0), (0, 0), (0, _DEGREE + 1 - orders), (0, 0)]),
        "FIRST": block.first,
        "START": block.start,
        "STARTS": starts,
        "LOWS": parameters.low[varying],
        "HIGHS": parameters.high[varying],
        "MAY_CHANGE": np.array([parameters.names[place] in with_signals for place in varying]),
        "IS_STEADY": np.array([value is not None for value in block.steady_at]),
        "STEADY_AT": np.array([value or 0.0 for value in block.steady_at]),
        "EXPONENTS": block.exponents[:, varying],
        "FACTORS": np.prod(fixed**block.exponents, axis=1),
        "T_END": np.array(block.contents.system.t_end),
        "BREAKS": breaks,
        "TAYLOR": taylor,
    }
    arrays |= _of_maxima(block.contents.system.maxima)
    code: Iterable[str] = ()
    if block.nonlinear is not None:
        more = nonlinear_numbers(block, block.nonlinear)
        sizes, arrays = sizes | more[0], arrays | more[1]
        code = nonlinear_code(block.nonlinear.states.nonlinearity)
    lines = [f"#define {name} {size}" for name, size in sizes.items()]
    lines.append("/* Each array ends with a spare zero, since C has no empty ones. */")
    for name, array in arrays.items():
        values = [*map(repr, array.astype(float).ravel().tolist()), "0"]
        parts = (", ".join(values[first : first + 4]) for first in range(0, len(values), 4))
        lines += [f"static const double {name}[] = {{", ",\n".join(parts), "};"]
    return "\n".join([*lines, *code, ""])
