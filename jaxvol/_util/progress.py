"""Progress bars that show in a terminal or a notebook, and only for long work."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def shows_progress() -> bool:
    """Whether someone is watching. Logs and pipes get no bars."""
    return "ipykernel" in sys.modules or sys.stderr.isatty()


def progress_bar(total: int, label: str, *, enabled: bool = True) -> "tqdm":
    """Return a tqdm bar, to be used in a `with` block."""
    from tqdm import tqdm

    visible = enabled and shows_progress()
    return tqdm(total=total, desc=label, delay=2.0, leave=False, disable=not visible)
