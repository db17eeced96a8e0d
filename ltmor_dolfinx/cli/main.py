"""The `ltmor` command."""

import argparse
import ast
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from ..api.lazy import import_with_dolfinx
from ..api.model import load
from ..signals.csv.captions import SECONDS_IN
from .response import response
from .simulate import numbers, simulate

_READER_OPTION = re.compile(
    r"(?<![\w'-])(time|step|encoding|delimiter|decimal|dayfirst|time_unit|time_format|missing|skip"
    r"|from_zero|wrapped)="
    r"('[^']*'|\"[^\"]*\"|\[.*?\](?= to )|\([\d, ]+\)|True|False|-?\d(?:[-+\d.e]*\d)?)?"
)
_EXAMPLES = """examples:
  ltmor simulate plate.npz -i log.csv -o out.csv
  ltmor simulate plate.npz -i log.csv --column heater=power --time-unit min --missing NAN -o -
  ltmor simulate plate.npz --constant heater=1e6 --end 60 -o out.csv --plot out.png
  ltmor response plate.npz -o zth.csv --plot zth.png
  ltmor response plate.npz --frequency --start 0.01 --end 50 --plot bode.png
  ltmor export plate.npz plate.fmu"""
_NEGATIVE_NUMBER = re.compile(r"-\.?\d")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ltmor: error: {message}. See {self.prog} --help.\n")


def _assignment(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def parser() -> argparse.ArgumentParser:
    """Return the parser of the command line."""
    style: dict[str, Any] = {
        "allow_abbrev": False,
        "epilog": _EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    top = _Parser(prog="ltmor", description="Run saved ltmor_dolfinx models.", **style)
    top.add_argument("--version", action="version", version=f"ltmor_dolfinx {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    commands.add_parser("check", help="test the installation against a closed form")
    commands.add_parser("info", help="describe a model").add_argument("model", metavar="MODEL")
    run = commands.add_parser("simulate", help="write a model's outputs", **style)
    repeated: dict[str, Any] = {"action": "append", "default": [], "type": _assignment}

    add = commands.add_parser("export", help="write a model for another program").add_argument
    add("model", metavar="MODEL")
    add("file", metavar="FILE", help="such as plate.fmu (FMI 2.0) or plate.cir (SPICE)")
    add("--parameter", metavar="NAME=VALUE", help="a parameter to fix", **repeated)
    add(
        "--port",
        nargs=3,
        action="append",
        metavar=("PIN", "INPUT", "OUTPUT"),
        help="a thermal pin of a subcircuit: its current is the input, its voltage the output",
    )

    curves = commands.add_parser("response", help="write step or frequency responses", **style)
    curves.set_defaults(kind="step")
    add = curves.add_mutually_exclusive_group().add_argument
    for kind, text in ("step", "by time, such as Zth (the default)"), ("frequency", "by hertz"):
        add(
            f"--{kind}",
            dest="kind",
            action="store_const",
            const=kind,
            help=f"{kind} responses {text}",
        )
    add = curves.add_argument
    add("model", metavar="MODEL")
    add("-o", "--output", metavar="FILE", help="the CSV file, or - to print it")
    add("--plot", metavar="FILE", help="a picture, such as zth.png")
    add("--start", type=float, help="the first time or frequency (default: the model's)")
    add("--end", type=float, help="the last time or frequency (default: the model's)")
    add("--points", type=int, help="this many, evenly spaced on a log scale")
    add("--parameter", metavar="NAME=VALUE", help="the value of a parameter", **repeated)

    add = run.add_argument
    add("model", metavar="MODEL")
    add("-i", "--inputs", metavar="FILE", help="a table of signals, and of the output times")
    add("-o", "--output", metavar="FILE", required=True, help="the CSV file, or - to print it")
    add("--plot", metavar="FILE", help="a picture of the outputs, such as outputs.png")
    add(
        "--column",
        metavar="INPUT=COLUMN",
        help="the column for an input or a parameter",
        **repeated,
    )
    add("--constant", metavar="INPUT=VALUE", help="a constant value for an input", **repeated)
    add("--parameter", metavar="NAME=VALUE", help="the value of a parameter", **repeated)
    add("--end", type=float, help="the last time (default: the table's, or the model's)")
    add("--points", type=int, help="this many equally spaced output times")

    add = run.add_argument_group("reading the table").add_argument
    add("--interpolation", choices=["linear", "previous"], default="linear")
    add("--time", action="append", metavar="COLUMN", help="the time column; again for more of them")
    add("--step", type=float, help="the spacing of the rows, if there is no time column")
    add("--time-unit", choices=list(SECONDS_IN), help="the unit of the times, to get seconds")
    add("--time-format", metavar="FORMAT", help="their spelling, such as '%%d.%%m.%%y %%H:%%M'")
    add("--from-zero", action="store_true", help="subtract the first time from all")
    add("--missing", action="append", metavar="CELL", help="a cell that means no reading")
    add("--skip", type=int, default=0, metavar="ROWS", help="rows at the top that hold no data")
    add("--encoding", help="the table's encoding")
    add("--delimiter", help="its separator")
    add("--decimal", choices=[".", ","], metavar="MARK", help="its decimal mark, . or ,")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    add(
        "--wrapped",
        action=argparse.BooleanOptionalAction,
        help="whether it is one series, with several samples to a line",
    )
    return top


def _joined(arguments: Sequence[str]) -> list[str]:
    """With --missing -9.9e37 as one word, since argparse would take the number for a flag."""
    words: list[str] = []
    for word in arguments:
        if words[-1:] == ["--missing"] and _NEGATIVE_NUMBER.match(word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = parser().parse_args(_joined(sys.argv[1:] if arguments is None else arguments))
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may not fit the terminal.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # Pyparsing's are UserWarnings too.
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            if options.command == "check":
                return int(import_with_dolfinx("cli.check", "ltmor check").self_check())
            if options.command == "info":
                print(load(options.model))
            elif options.command == "export":
                fixed = numbers(options.parameter, "--parameter")
                ports = {pin: (source, output) for pin, source, output in options.port or ()}
                load(options.model).export(options.file, parameters=fixed, ports=ports)
                print(f"wrote {options.file}, which carries no error bound")
            elif options.command == "response":
                response(load(options.model), options)
            else:
                simulate(load(options.model), options)
    except BrokenPipeError:  # As after `| head`. Python would fail again in its last flush.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, ImportError, RuntimeError, MemoryError) as error:
        _complain("error", error)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _complain(level: str, cause: object) -> None:
    """Print an error or a warning as one line, with options spelled as on the command line."""
    text = " ".join(str(cause).split()) or type(cause).__name__
    print(f"ltmor: {level}: {_READER_OPTION.sub(_as_flags, text)}", file=sys.stderr)


def _as_flags(option: re.Match[str]) -> str:
    flag = option[1].replace("_", "-")
    try:
        value = True if option[2] is None else ast.literal_eval(option[2])
    except (ValueError, SyntaxError):  # Text from the file that only looks like an option.
        return option[0]
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    words = map(shlex.quote, map(str, value if isinstance(value, list | tuple) else [value]))
    return " ".join(f"--{flag}{'=' if word[0] == '-' else ' '}{word}" for word in words)
