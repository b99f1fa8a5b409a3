"""Draw every figure. Takes the flags of a single figure's script, such as --quick."""

import runpy
from pathlib import Path

for script in sorted(Path(__file__).parent.glob("figure_*.py")):
    if script.name != "figure_tools.py":
        print(f"== {script.name}", flush=True)
        runpy.run_path(str(script), run_name="__main__")
