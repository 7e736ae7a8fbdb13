"""Whether a page's numbers can be trusted, and what to do if not."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxvol.report.layout.markup import Link
from jaxvol.report.layout.page import Card, Page

# A test rejects below this p-value.
SIGNIFICANCE = 0.01


class Check(NamedTuple):
    """One check: what it found, and what to do if it failed.

    Attributes:
        is_rejected: Whether its test rejects. If it passed even so, the departure is small.
    """

    name: str
    passed: bool
    finding: str
    remedy: str = ""
    is_rejected: bool = False

    @property
    def verdict(self) -> str:
        return "FAILED" if not self.passed else "small misfit" if self.is_rejected else "passed"


def of_warnings(warnings: Sequence[str]) -> list[Check]:
    """Return a failed check if there is any warning."""
    many = f"There are {len(warnings)} warnings." if len(warnings) > 1 else "There is a warning."
    return [Check("Warnings", False, many, "See the notes in yellow.")] if warnings else []


def failed_names(checks: Sequence[Check]) -> list[str]:
    return [check.name.lower() for check in checks if not check.passed]


def checks_card(checks: Sequence[Check]) -> Card:
    """Sum them up."""
    count = len(checks)
    if failed := [check for check in checks if not check.passed]:
        headline = Link(f"{len(failed)} of {count} failed", "#checks")
        return Card("Checks", headline, f"{failed[0].finding} {failed[0].remedy}", True)
    if small := [check.name.lower() for check in checks if check.is_rejected]:
        detail = f"Tests reject the model's {' and '.join(small)}, but the departures are small."
        return Card("Checks", Link("No large fault", "#checks"), detail)
    names = ", ".join(check.name.lower() for check in checks)
    headline = Link(f"All {count} passed" if count > 1 else "Passed", "#checks")
    return Card("Checks", headline, f"Checked: {names}." if checks else "None applies.")


def checks_line(checks: Sequence[Check]) -> str:
    """Sum them up for the terminal."""
    if failed := failed_names(checks):
        return f"Failed checks: {', '.join(failed)}."
    small = any(check.is_rejected for check in checks)
    return f"Checks: {'tests find small misfits, but no large fault' if small else 'all passed'}."


def add_checks(page: Page, checks: Sequence[Check]) -> None:
    page.heading("Checks", "checks")
    rows = [(c.verdict, c.finding if c.passed else f"{c.finding} {c.remedy}") for c in checks]
    table = pd.DataFrame(rows, [check.name for check in checks], ["result", "what was found"])
    page.table(table, failed=[at for at, check in enumerate(checks) if not check.passed])


def p_text(p_value: float) -> str:
    """Write a p-value in a sentence."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
