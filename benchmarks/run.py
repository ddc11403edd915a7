"""Every speed benchmark, each in a process of its own. Run nothing else meanwhile."""

import subprocess
import sys
from pathlib import Path

for script in ("speed.py", "shapes.py", "scaling.py", "transform.py", "newton.py"):
    print(f"\n== {script}", flush=True)
    subprocess.run([sys.executable, Path(__file__).with_name(script)], check=True)
