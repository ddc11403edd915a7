"""Every speed benchmark, each in a process of its own. Run nothing else meanwhile."""

import subprocess
import sys
from pathlib import Path

SCRIPTS = (
    *("speed", "first_answer", "own_loop", "objectives", "shapes", "scaling"),
    *("host_studies", "transform", "newton"),
)

for script in SCRIPTS:
    print(f"\n== {script}.py", flush=True)
    subprocess.run([sys.executable, Path(__file__).with_name(f"{script}.py")], check=True)
