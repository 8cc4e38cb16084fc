"""Run the README's Python example from a built wheel, and from a git URL, outside the checkout.

Run `python -m benchmarks.install`. Each install gets a new virtual environment, with no extra.
"""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def run_example(name: str, source: str, folder: Path) -> None:
    venv.create(folder, with_pip=True)
    python = str(folder / ("Scripts" if sys.platform == "win32" else "bin") / "python")
    subprocess.run([python, "-m", "pip", "install", "--quiet", source], check=True)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.findall(r"^```python\n(.*?)^```", readme, re.S | re.M)[0]
    subprocess.run([python, "-I", "-c", example], check=True, cwd=folder)
    print(f"{name}: the example ran", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        build = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", scratch, ROOT]
        subprocess.run(build, check=True)
        run_example("wheel", str(next(Path(scratch).glob("*.whl"))), Path(scratch, "wheel"))
        run_example("git URL", f"git+{ROOT.as_uri()}", Path(scratch, "git"))
