"""Run notebooks, and store their outputs in them, small and with nothing of this computer."""

import base64
import io
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

WIDEST, COLOURS = 800, 128


def smaller(png):
    with Image.open(io.BytesIO(base64.b64decode(png))) as image:
        image.thumbnail((WIDEST, WIDEST))
        few = image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
    few.save(file := io.BytesIO(), "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def refresh(path):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        where, metadata = {"metadata": {"path": folder}}, dict(notebook.metadata)
        options = {"timeout": 900, "record_timing": False, "coalesce_streams": True}
        NotebookClient(notebook, resources=where, **options).execute()
    notebook.metadata = nbformat.from_dict(metadata)
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            # A warning would show a path, and an example should not need one.
            if output.get("name") == "stderr":
                raise SystemExit(f"{path} warns:\n{output['text']}")
            if "image/png" in (data := output.get("data", {})):
                data["image/png"] = smaller(data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    os.environ["JAXVOL_PROGRESS"] = "0"
    for name in sys.argv[1:]:
        refresh(Path(name))
        print(f"{name}: {Path(name).stat().st_size // 1024} KiB", flush=True)
