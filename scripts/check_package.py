"""Build the wheel and the sdist, install each outside the checkout, and run the main job there.

python scripts/check_package.py [wheel] [sdist] [git]
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CHECK = """
import pathlib, sys, jaxvol
package = pathlib.Path(jaxvol.__file__).parent
assert package.is_relative_to(sys.prefix) and (package / "py.typed").exists()
assert jaxvol.load("out/fit.jaxvol").converged and pathlib.Path("out/report.html").exists()
"""


def check(source):
    with tempfile.TemporaryDirectory() as folder:
        python, jaxvol = (Path(folder, "env", "bin", name) for name in ("python", "jaxvol"))
        for command in (
            [sys.executable, "-m", "venv", "env"],
            [python, "-m", "pip", "install", "-q", "--no-compile", source],
            [jaxvol, "simulate", "--out", "data", "--market", "news-and-bounce"],
            [jaxvol, "fit", "data/ticks.csv", "--session", "XNYS", "--out", "out"],
            [python, "-c", CHECK],
        ):
            subprocess.run(command, cwd=folder, check=True)


if __name__ == "__main__":
    shutil.rmtree(ROOT / "dist", ignore_errors=True)
    subprocess.run([sys.executable, "-m", "build", ROOT], check=True, stdout=subprocess.DEVNULL)
    sources = {
        "wheel": next((ROOT / "dist").glob("*.whl")),
        "sdist": next((ROOT / "dist").glob("*.tar.gz")),
        "git": f"git+{ROOT.as_uri()}",
    }
    for name in sys.argv[1:] or sources:
        check(sources[name])
        print(f"Installed from the {name} source, and the main job ran.")
