"""Progress bars that show in a terminal or a notebook, and only for long work."""

import sys
from typing import Any


def progress_bar(total: int, label: str, *, enabled: bool = True) -> Any:
    """Return a tqdm bar, to be used in a `with` block. It stays silent in logs and pipes."""
    from tqdm import tqdm

    visible = enabled and ("ipykernel" in sys.modules or sys.stderr.isatty())
    return tqdm(total=total, desc=label, delay=2.0, leave=False, disable=not visible)
