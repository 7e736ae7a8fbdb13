"""Cutting a stream of items into runs of bounded weight."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def bundles(
    items: Iterable[T],
    weight: Callable[[T], float],
    most_weight: float,
    most_items: float = math.inf,
) -> Iterator[list[T]]:
    """Yield runs of items within both limits. An item that is too heavy stands alone."""
    bundle: list[T] = []
    total = 0.0
    for item in items:
        if bundle and total + weight(item) > most_weight:
            yield bundle
            bundle, total = [], 0.0
        bundle.append(item)
        total += weight(item)
        if len(bundle) >= most_items or total >= most_weight:
            yield bundle
            bundle, total = [], 0.0
    if bundle:
        yield bundle
