import json
import re
from pathlib import Path

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


def test_all_have_the_same_install_cell():
    assert len({code_cells(path)[0] for path in NOTEBOOKS}) == 1


def test_none_starts_a_second_process_which_a_tpu_would_refuse():
    for path in NOTEBOOKS:
        assert not any("subprocess" in cell for cell in code_cells(path)[1:]), path


def test_all_show_their_results_and_stay_small():
    for path in NOTEBOOKS:
        text = path.read_text(encoding="utf-8")
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
        outputs = [output for cell in cells for output in cell["outputs"]]
        assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1)), path
        assert any("image/png" in output.get("data", ()) for output in outputs), path
        assert len(text) < 200_000 and not re.search("/(tmp|home|root|Users)/", text), path
