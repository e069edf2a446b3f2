"""Runs Python in a new process, for what happens only once in each."""

import os
import subprocess
import sys
from pathlib import Path

import mol_rk

PACKAGE = Path(mol_rk.__file__).parent


def python(*words, cwd=PACKAGE.parent, **environment):
    """The output of a run that must succeed, and in which any warning is an error."""
    command = [sys.executable, "-W", "error", *words]
    environment = os.environ | {"PYTHONPATH": str(PACKAGE.parent)} | environment
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    return done.stdout.decode("latin-1")
