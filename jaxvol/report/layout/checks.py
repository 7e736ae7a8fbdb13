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
        is_rejected: Whether its test rejects. If it passed even so, the departure is within the
            check's limits.
    """

    name: str
    passed: bool
    finding: str
    remedy: str = ""
    is_rejected: bool = False

    @property
    def verdict(self) -> str:
        return "FAILED" if not self.passed else "rejected" if self.is_rejected else "passed"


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
    if rejected := [check for check in checks if check.is_rejected]:
        headline = Link(f"{len(rejected)} of {count} rejected", "#checks")
        detail = f"Tests reject the model's {_names(rejected, ' and ')}, though no check failed."
        return Card("Checks", headline, detail)
    headline = Link(f"All {count} passed" if count > 1 else "Passed", "#checks")
    return Card("Checks", headline, f"Checked: {_names(checks)}.")


def checks_line(checks: Sequence[Check]) -> str:
    """Sum them up for the terminal."""
    if failed := failed_names(checks):
        return f"Checks failed: {', '.join(failed)}."
    if rejected := [check for check in checks if check.is_rejected]:
        return f"No check failed, but tests reject the model's {_names(rejected, ' and ')}."
    return f"Checks passed: {_names(checks)}."


def _names(checks: Sequence[Check], joint: str = ", ") -> str:
    return joint.join(check.name.lower() for check in checks)


def add_checks(page: Page, checks: Sequence[Check]) -> None:
    page.heading("Checks", "checks")
    rows = [(c.verdict, c.finding if c.passed else f"{c.finding} {c.remedy}") for c in checks]
    table = pd.DataFrame(rows, [check.name for check in checks], ["result", "what was found"])
    page.table(table, failed=[at for at, check in enumerate(checks) if not check.passed])


def p_text(p_value: float) -> str:
    """Write a p-value in a sentence."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
