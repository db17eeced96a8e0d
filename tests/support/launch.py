"""Running scripts, the manual's among them, in processes of their own."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run(*arguments, ranks=1, cwd=None, check=True, timeout=120):
    """The time-out is under pytest's, so that a stuck job is killed and its output shown."""
    folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpiexec", path=folders), "-n", str(ranks)] if ranks > 1 else []
    paths = [str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")]
    done = subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ
        | {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "MPIEXEC_TIMEOUT": str(timeout)},
        capture_output=True,
        text=True,
        timeout=timeout + 10,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


(ABORT_ON_ERROR,) = (code for code in blocks(ROOT / "docs" / "clusters.md") if "excepthook" in code)
