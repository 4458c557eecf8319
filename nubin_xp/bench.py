"""In a checkout, ``python -m nubin_xp.bench`` runs ../bench. A wheel holds that folder instead."""

import runpy
import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))
    runpy.run_module("bench", run_name="__main__")
