"""`--adjust`, which gives the splits and rolls to `jaxvol realized` and `jaxvol forecast`."""

from fractions import Fraction
from typing import Annotated

from typer import Option

from jaxvol.errors import DataError

Adjust = Annotated[
    list[str] | None,
    Option(
        help="A split by its first day, as 2020-08-31=4 or =3:2; =1 for a real move; =roll for a "
        "futures roll; or none, to adjust nothing. Repeatable.",
        show_default=False,
    ),
]


def read_adjustments(texts: list[str] | None) -> dict[str, float | str] | bool:
    """Turn the texts of `--adjust` into the `adjust` of `realized_measures`."""
    if not texts or texts == ["none"]:
        return not texts
    ratios: dict[str, float | str] = {}
    for text in texts:
        day, _, ratio = (part.strip() for part in text.partition("="))
        try:
            ratios[day] = ratio if ratio == "roll" else float(Fraction(ratio.replace(":", "/")))
        except (ValueError, ZeroDivisionError, OverflowError):
            raise DataError(
                f"--adjust takes a date and a ratio, as 2020-08-31=4, not {text!r}."
            ) from None
    return ratios
