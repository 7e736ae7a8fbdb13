"""Checks of simple arguments, whose errors name the argument."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np

from jaxvol.errors import DataError


def check_count(name: str, value: object, least: int = 1, *, most: int | None = None) -> int:
    """Return a whole number of at least `least`, and at most `most` if that is given, or raise."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise DataError(f"{name} must be a whole number of at most {most:,}, not {value!r}.")
    return int(value)


def check_seed(seed: object) -> int:
    """Return a seed that both NumPy and JAX take, or raise."""
    return check_count("seed", seed, 0, most=2**63 - 1)


def check_positive(name: str, value: object, *, finite: bool = True) -> float:
    """Return a number above zero, or raise."""
    if not isinstance(value, Real) or isinstance(value, bool):
        raise DataError(f"{name} must be a positive number, not {value!r}.")
    if not float(value) > 0 or (finite and math.isinf(value)):
        raise DataError(f"{name} must be a positive number, not {value}.")
    return float(value)


def check_probability(name: str, value: object, least: float = 0.0) -> None:
    """Raise unless the value lies strictly between `least` and 1."""
    if not isinstance(value, Real) or not least < float(value) < 1:
        raise DataError(f"{name} must lie between {least:g} and 1, such as 0.95, not {value!r}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise unless the value is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def check_flag(name: str, value: object) -> bool:
    """Return True or False, or raise: the text "no" must not pass for true."""
    is_bit = isinstance(value, Integral | np.bool_) and value in (0, 1)
    if not is_bit:
        raise DataError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def settle(model: object, **options: object) -> None:
    """Store the checked form of options in a frozen dataclass, from its `__post_init__`."""
    for name, value in options.items():
        object.__setattr__(model, name, value)


def settle_flags(model: object, *names: str) -> None:
    """Check the named options of a frozen dataclass with `check_flag`, and store them as bools."""
    settle(model, **{name: check_flag(name, getattr(model, name)) for name in names})
