"""Runs commands, and Python in a process of its own."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]


def output_of(*command, cwd=ROOT, timeout=1800, **variables):
    """What the command prints. It must succeed."""
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-6000:]
    return done.stdout.strip()


def run_python(code, *arguments, python=sys.executable, **options):
    return output_of(python, "-c", textwrap.dedent(code), *arguments, **options)
