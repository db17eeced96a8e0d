"""Compiling the C sources of an FMU, and the folder in which its binary belongs."""

import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

FLAGS = ("-O3", "-shared", "-fPIC", "-fvisibility=hidden", "-DFMI2_OVERRIDE_FUNCTION_PREFIX")
"""The compiler's flags for a shared library, whose functions have the standard's plain names."""

COMPILERS = ("cc", "gcc", "clang")
SUFFIXES = {"windows": ".dll", "linux": ".so", "darwin": ".dylib"}

_PROCESSORS = {  # By their numbers in the headers of PE, ELF and Mach-O files.
    "windows": {0x8664: "x86_64", 0x14C: "x86", 0xAA64: "aarch64"},
    "linux": {62: "x86_64", 3: "x86", 183: "aarch64", 40: "aarch32"},
    "darwin": {0x1000007: "x86_64", 0x100000C: "aarch64"},
}
_WORD_SIZES = {"x86_64": 64, "x86": 32}


def find_compiler() -> list[str] | None:
    """Return the command in the variable `CC`, or else a usual one; None if there is neither."""
    chosen = shlex.split(os.environ.get("CC", ""))
    if chosen and not shutil.which(chosen[0]):
        raise RuntimeError(
            f"An FMU needs a C compiler for its binary, but CC names {chosen[0]!r}, which is not "
            "on the PATH. Install it, or unset CC."
        )
    return chosen or next(([name] for name in COMPILERS if shutil.which(name)), None)


def compile_library(compiler: list[str], sources: dict[str, bytes], headers: Path) -> bytes:
    """Return the shared library of `unit.c`, given the folder of the FMI headers."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_bytes(text)
        library, source = Path(folder, "unit.so"), Path(folder, "unit.c")
        command = [*compiler, *FLAGS, f"-I{headers}", "-o", str(library), str(source), "-lm"]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode or not library.exists():
            raise RuntimeError(
                f"The C compiler {compiler[0]!r} could not build the FMU's binary. Name one that "
                f"takes GCC's options in the environment variable CC. It said: {done.stderr[-500:]}"
            )
        return library.read_bytes()


def target_of(library: bytes) -> tuple[str, str]:
    """Return the processor and the system that a library is for, as in `("x86_64", "windows")`."""

    def number(start: int, size: int) -> int:
        return int.from_bytes(library[start : start + size], "little")

    if library.startswith(b"MZ"):
        system, code = "windows", number(number(0x3C, 4) + 4, 2)
    elif library.startswith(b"\x7fELF"):
        system, code = "linux", number(18, 2)
    else:
        system, code = "darwin", number(4, 4)
    if code not in _PROCESSORS[system]:
        raise RuntimeError(
            "The C compiler built a binary for an unknown platform. Name one for Windows, Linux or "
            "macOS on x86 or ARM in CC, or export on such a machine and build the FMU's sources."
        )
    return _PROCESSORS[system][code], system


def folder_for(processor: str, system: str) -> str:
    """Return the name that FMI 2.0 gives to the folder of such a binary, such as `win64`."""
    if processor not in _WORD_SIZES:
        return f"{processor}-{system}"
    return f"{'win' if system == 'windows' else system}{_WORD_SIZES[processor]}"
