"""Run the notebooks, store their outputs in them, and draw the README's picture.

Run `python docs/refresh_pictures.py [notebook ...]`. Pictures are cut to 64 colours, which keeps
the repository small.
"""

import base64
import io
import re
import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import nbformat
from nbclient import NotebookClient
from PIL import Image

from jaxjd import plot

ROOT = Path(__file__).parent.parent


def with_few_colours(png: bytes) -> bytes:
    smaller = io.BytesIO()
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.quantize(64, Image.Quantize.FASTOCTREE).save(smaller, "png", optimize=True)
    return smaller.getvalue()


def refresh_notebook(path: Path) -> None:
    notebook = NotebookClient(nbformat.read(path, 4), record_timing=False).execute()
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if png := output.get("data", {}).get("image/png"):
            output.data["image/png"] = base64.b64encode(
                with_few_colours(base64.b64decode(png))
            ).decode()
    nbformat.write(notebook, path)


def draw_readme_example() -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    names: dict[str, Any] = {}
    exec(re.findall(r"^```python\n(.*?)^```", readme, re.S | re.M)[0], names)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 2.5), layout="constrained")
    plot.sources(names["mixed"][:300], color="C7", linewidth=1, ax=left).set_title("three mixtures")
    plot.sources(names["found"].sources[:300], linewidth=1, ax=right).set_title("what SOBI finds")
    png = io.BytesIO()
    figure.savefig(png, dpi=90)
    (ROOT / "docs" / "figures" / "separation.png").write_bytes(with_few_colours(png.getvalue()))


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else ROOT.glob("notebooks/*.ipynb"):
        refresh_notebook(path)
    draw_readme_example()
