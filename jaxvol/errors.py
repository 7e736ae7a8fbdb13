"""The package's exceptions and warnings."""

import sys
import warnings
from pathlib import Path


class DataError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class JaxvolWarning(UserWarning):
    """Base class of every warning that jaxvol gives."""


class DataWarning(JaxvolWarning):
    """The data were accepted, but something in them makes the result doubtful."""


class ConvergenceWarning(JaxvolWarning):
    """A fit did not end at a regular maximum. `Fit.status` says how it ended."""


class SamplingWarning(JaxvolWarning):
    """The sampler's diagnostics say that its draws cannot be trusted."""


def warn(message: str, category: type[JaxvolWarning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
