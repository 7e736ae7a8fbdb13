"""Execute notebooks, and the ```python blocks of Markdown pages, each in an empty folder."""

import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def run(path):
    begin = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        if path.suffix == ".ipynb":
            import nbformat
            from nbclient import NotebookClient

            notebook, where = nbformat.read(path, as_version=4), {"metadata": {"path": folder}}
            NotebookClient(notebook, timeout=900, resources=where).execute()
        elif blocks := re.findall(r"^```python\n(.*?)^```", path.read_text(), re.M | re.S):
            command, quiet = [sys.executable, "-c", "\n".join(blocks)], subprocess.DEVNULL
            environment = os.environ | {"MPLBACKEND": "Agg"}
            if subprocess.run(command, cwd=folder, env=environment, stdout=quiet).returncode:
                raise SystemExit(f"An example in {path} failed.")
    print(f"{path}: ran in {time.perf_counter() - begin:.0f} s", flush=True)


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, map(Path, sys.argv[1:])))
