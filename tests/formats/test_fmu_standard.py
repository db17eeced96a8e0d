"""What FMI 2.0 asks of the files in an FMU, and of its messages."""

import ctypes
import re
import shlex
import shutil
import subprocess
import zipfile

import numpy as np
import pytest
from support.fmus import by_fmpy, instance

import ltmor_dolfinx as ltmor

MINGW = "x86_64-w64-mingw32-gcc"
DRIVER = """
#define FMI2_FUNCTION_PREFIX {name}_
#include "fmi2Functions.h"
double run_{name}(void) {{
    const fmi2CallbackFunctions callbacks = {{0}};
    const fmi2ValueReference output = 2;
    fmi2Component unit = fmi2Instantiate("x", fmi2CoSimulation, "{guid}", "", &callbacks, 0, 0);
    double value;
    fmi2DoStep(unit, 0, 1, 1);
    fmi2GetReal(unit, &output, 1, &value);
    return value;
}}
"""


def steady(power=6.0):
    """`x' + k x = power`, which stays at `power / 2` while its inputs are held."""
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(1),
        np.zeros((1, 1)),
        loads=[ltmor.Load(np.ones(1), lambda t: power + t, name="power")],
        u0="steady",
        outputs={"x": np.ones(1)},
        parameters={"k": ltmor.Parameter(1, 4, stiffness=np.eye(1), signal=2.0)},
    )
    return ltmor.reduce(problem, 1.0)


@pytest.fixture(scope="module")
def model():
    return steady()


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(not shutil.which(MINGW), reason="MinGW-w64 is not installed")
def test_a_binary_for_windows(model, fmpy, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", MINGW)
    model.export(tmp_path / "x.fmu")
    assert fmpy.supported_platforms(tmp_path / "x.fmu") == ["c-code", "win64"]
    fmpy.extract(tmp_path / "x.fmu", tmp_path / "x")
    listing = run("x86_64-w64-mingw32-objdump", "-p", "x/binaries/win64/x.dll", cwd=tmp_path)
    assert "] fmi2DoStep\n" in listing
    assert set(re.findall(r"DLL Name: (\S+)", listing)) == {"KERNEL32.dll", "msvcrt.dll"}


def test_without_a_compiler_the_notes_build_the_sources(model, fmpy, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="only its sources"):
        patch.delenv("CC", raising=False)
        patch.setenv("PATH", "")
        model.export(tmp_path / "x.fmu")
    assert fmpy.supported_platforms(tmp_path / "x.fmu") == ["c-code"]
    folder = tmp_path / "x"
    notes = zipfile.ZipFile(tmp_path / "x.fmu").read("documentation/index.html").decode()
    command = re.search(r"<code>(cc [^<]*linux64[^<]*)", notes)[1]
    fmpy.extract(tmp_path / "x.fmu", folder)
    (folder / "binaries" / "linux64").mkdir(parents=True)
    run(*shlex.split(command.replace("HEADERS", f"{fmpy.__path__[0]}/c-code")), cwd=folder)
    shutil.move(shutil.make_archive(tmp_path / "built", "zip", folder), tmp_path / "built.fmu")
    values = by_fmpy(fmpy, tmp_path / "built.fmu", [0, 1], {"power": lambda t: 0.0}, ["x"])
    assert values[0, 1] == pytest.approx(3 * np.exp(-2))


def test_two_units_link_into_one_program_without_a_warning(fmpy, tmp_path):
    headers = shutil.copytree(f"{fmpy.__path__[0]}/c-code", tmp_path / "headers")
    header, plain = headers / "fmi2Functions.h", "#define fmi2FullName(name) name"
    if "fmi2Paste" not in header.read_text():  # FMPy's copy ignores the prefix of the standard.
        prefixed = "#define JOIN(a, b) a##b\n#define PASTE(a, b) JOIN(a, b)\n"
        prefixed += "#define fmi2FullName(name) PASTE(FMI2_FUNCTION_PREFIX, name)"
        header.write_text(header.read_text().replace(plain, prefixed))
    sources = []
    for name, power in (("left", 6.0), ("right", 10.0)):
        steady(power).export(path := tmp_path / f"{name}.fmu")
        guid = fmpy.read_model_description(path).guid
        (tmp_path / f"{name}.c").write_text(DRIVER.format(name=name, guid=guid))
        sources += [f"{name}.c", f"{fmpy.extract(path, tmp_path / name)}/sources/unit.c"]
    flags = ["-std=c99", "-pedantic", "-Wall", "-Werror", "-shared", "-fPIC", "-Iheaders"]
    run("cc", *flags, "-o", "both.so", *sources, "-lm", cwd=tmp_path)
    both = ctypes.CDLL(tmp_path / "both.so")
    both.run_left.restype = both.run_right.restype = ctypes.c_double
    assert [both.run_left(), both.run_right()] == pytest.approx([3, 5])


@pytest.fixture
def logged(fmpy):
    from fmpy import fmi2

    messages, callbacks = [], fmi2.fmi2CallbackFunctions()
    callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(lambda *call: messages.append(call[3:]))
    return messages, callbacks


@pytest.mark.parametrize(("name", "value"), [("power", 7.0), ("k", 3.0)])
def test_another_start_than_the_steady_one(model, fmpy, logged, tmp_path, name, value):
    messages, callbacks = logged
    model.export(tmp_path / "x.fmu")
    assert (
        "steady state for 'power' = 6"
        in fmpy.read_model_description(tmp_path / "x.fmu").description
    )
    with instance(fmpy, tmp_path / "x.fmu", callbacks=callbacks, loggingOn=True) as (unit, places):
        assert not messages
        unit.reset()
        unit.enterInitializationMode()
        unit.setReal([places[name]], [value])
        assert unit.fmi2ExitInitializationMode(unit.component) == 1
    assert [b"starts from the steady state" in text for _, text in messages] == [True]


@pytest.mark.parametrize(
    ("at_start", "later", "expected"),
    [
        (False, None, []),
        (True, None, ["logStatusWarning", "logStatusError"]),
        (True, (False, []), []),
        (False, (True, []), ["logStatusWarning", "logStatusError"]),
        (False, (True, ["logStatusError"]), ["logStatusError"]),
        (True, (False, ["logStatusError"]), ["logStatusWarning"]),
    ],
)
def test_only_what_is_asked_for_is_logged(model, fmpy, logged, tmp_path, at_start, later, expected):
    messages, callbacks = logged
    model.export(tmp_path / "x.fmu")
    with instance(fmpy, tmp_path / "x.fmu", callbacks=callbacks, loggingOn=at_start) as (unit, _):
        if later:
            unit.setDebugLogging(*later)
        assert unit.fmi2DoStep(unit.component, 0.0, 2.0, 1) == 1  # Beyond t_end.
        with pytest.raises(Exception, match="status 3"):
            unit.doStep(2.0, -1.0)
    assert [category.decode() for category, _ in messages] == expected
