"""The `ltmor` command."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from . import __version__
from ._lazy import import_with_dolfinx
from ._load import load
from ._simulate import simulate

_READER_OPTIONS = "time|step|encoding|delimiter|decimal"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ltmor: error: {message}. See {self.prog} --help.\n")


def _assignment(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def parser() -> argparse.ArgumentParser:
    """The command line."""
    top = _Parser(prog="ltmor", description="Run saved ltmor_dolfinx models.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"ltmor_dolfinx {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    commands.add_parser("check", help="test the installation against a closed form")
    commands.add_parser("info", help="describe a model").add_argument("model", metavar="MODEL")
    run = commands.add_parser("simulate", help="write a model's outputs", allow_abbrev=False)
    add = run.add_argument
    add("model", metavar="MODEL")
    add("--inputs", metavar="FILE", help="a table of signals; its times are those of the outputs")
    add("--output", metavar="FILE", required=True, help="the CSV file to write")
    add("--plot", metavar="FILE", help="a picture of the outputs, such as outputs.png")
    repeated = {"action": "append", "default": [], "type": _assignment}
    add("--column", metavar="INPUT=COLUMN", help="the column for an input", **repeated)  # type: ignore[arg-type]
    add("--parameter", metavar="NAME=VALUE", help="the value of a parameter", **repeated)  # type: ignore[arg-type]
    add("--end", type=float, help="the last time (default: the table's, or the model's)")
    add("--points", type=int, help="this many equally spaced output times")
    add("--interpolation", choices=["linear", "previous"], default="linear")
    add(
        "--time", action="append", metavar="COLUMN", help="the time column; twice for date and time"
    )
    add("--step", type=float, help="the spacing of the rows, if there is no time column")
    add("--encoding", help="the table's encoding")
    add("--delimiter", help="its separator")
    add("--decimal", choices=[".", ","], metavar="MARK", help="its decimal mark, . or ,")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may not fit the terminal.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            if options.command == "check":
                return int(import_with_dolfinx("_self_check", "ltmor check").self_check())
            model = load(options.model)
            print(model if options.command == "info" else simulate(model, options))
    except (ValueError, TypeError, OSError, ImportError, RuntimeError, MemoryError) as error:
        _complain("error", error)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _complain(level: str, cause: object) -> None:
    """One line, which names the options as the command line spells them."""
    text = " ".join(str(cause).split()) or type(cause).__name__
    text = text.replace("dayfirst=False", "--no-dayfirst")
    text = re.sub(r"\bdayfirst=(True)?", "--dayfirst", text)
    text = re.sub(rf"\b({_READER_OPTIONS})=(?=')", r"--\1 ", text)
    text = re.sub(rf"\b({_READER_OPTIONS})=", r"--\1", text)
    print(f"ltmor: {level}: {text}", file=sys.stderr)
