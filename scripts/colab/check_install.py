"""Run notebooks as Colab would, and check that their install cell replaces no package but toolz.

`make colab-notebook` runs this inside a new environment that holds Colab's pins.
"""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[2]
# Any other package that the cell adds may be one that Colab has, and then it belongs in the pins.
NOT_IN_COLAB = {
    "blackjax",
    "exchange-calendars",
    "jaxopt",
    "jaxvol",
    "korean-lunar-calendar",
    "numpyro",
    "pyluach",
}
# Colab has these too, but the cell upgrades them, so they cannot be among the pins.
UPGRADED = {"toolz": "0.12.1"}
# `pip freeze` lists these in Colab with a URL or a local version, which no index can supply.
ODD_PACKAGES = [
    ("google_colab", "1.0.0", "file:///colabtools/dist/google_colab-1.0.0.tar.gz"),
    ("torch", "2.11.0+cpu", None),
]
BEFORE = "import numpy  # Colab's kernel has loaded it before the first cell."
AFTER = "import sys, jaxvol; assert jaxvol.__file__.startswith(sys.prefix), jaxvol.__file__"


def pip(*arguments):
    command = [sys.executable, "-m", "pip", *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def installed():
    packages = json.loads(pip("list", "--format=json"))
    return {item["name"].lower().replace("_", "-"): item["version"] for item in packages}


def add_metadata_only(name, version, url):
    """Make pip see a package as installed."""
    folder = Path(sysconfig.get_path("purelib"), f"{name}-{version}.dist-info")
    folder.mkdir(exist_ok=True)
    (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
    if url:
        (folder / "direct_url.json").write_text(json.dumps({"url": url, "archive_info": {}}))


def run_beside_wheel(path):
    notebook, cell = nbformat.read(path, as_version=4), nbformat.v4.new_code_cell
    notebook.cells = [cell(BEFORE), *notebook.cells, cell(AFTER)]
    with tempfile.TemporaryDirectory() as folder:
        pip("wheel", "--no-deps", "--wheel-dir", folder, ROOT)
        NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()


def main(paths):
    if sys.prefix == sys.base_prefix:
        raise SystemExit("This installs packages. Run it by `make colab-notebook`.")
    os.environ.pop("PYTHONPATH", None)
    for package in ODD_PACKAGES:
        add_metadata_only(*package)
    pip("install", "--no-deps", *(f"{name}=={version}" for name, version in UPGRADED.items()))
    before = installed()
    if early := sorted(NOT_IN_COLAB & before.keys()):
        raise SystemExit(f"Colab does not have {early}. Start from a new environment.")
    for path in paths:
        run_beside_wheel(path)
        print(f"{path} ran.", flush=True)
    after = installed()
    held = before.keys() - UPGRADED.keys()
    if changed := sorted(name for name in held if after.get(name) != before[name]):
        raise SystemExit(f"The install cell replaced {changed}.")
    added = {name: after[name] for name in sorted(after.keys() - before.keys())}
    if unknown := sorted(added.keys() - NOT_IN_COLAB):
        raise SystemExit(f"Add {unknown} to the pins if Colab has them, or else to NOT_IN_COLAB.")
    print(f"The install cell kept {len(held)} packages and added {added}.")


if __name__ == "__main__":
    main(sys.argv[1:])
