"""MkDocs hooks: make the README the first page, and fail on a missing name or a remote resource."""

import dataclasses
import inspect
import re
from itertools import accumulate
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

import jaxvol as jv
from jaxvol.forecast.har import HARFit
from jaxvol.models.tick_cov.results import TickCovFit

README = Path(__file__).resolve().parents[1] / "README.md"
# What a browser would fetch, as opposed to a link that it would only follow.
REMOTE = re.compile(
    r"""(?:\bsrc=|<link\b[^>]*\bhref=|url\(|@import\s+)["']?((?:https?:)?//[^"')\s]+)"""
)


def on_files(files, config):
    # The site holds only docs/, so links to the rest of the repository become plain text.
    index = re.sub(r"\[([^]]+)\]\((?!docs/|#)[^)]+\)", r"\1", README.read_text())
    colours = HtmlFormatter(style="friendly", nobackground=True).get_token_style_defs(".highlight")
    files.append(File.generated(config, "index.md", content=index.replace("](docs/", "](")))
    files.append(File.generated(config, "pygments.css", content="\n".join(colours)))
    return files


def on_post_build(config):
    site = Path(config.site_dir)
    pages = "".join(page.read_text() for page in site.glob("reference/*.html"))
    if missing := undocumented(set(re.findall(r'\bid="(jaxvol\.[\w.]+)"', pages))):
        raise PluginError(f"docs/reference lacks {', '.join(missing)}")
    for path in (*site.rglob("*.html"), *site.rglob("*.css")):
        if remote := REMOTE.search(path.read_text()):
            raise PluginError(f"{path} would fetch {remote[1]}, but the site must work offline.")


def undocumented(anchors):
    """Return the public names and members that have no anchor under any of their paths."""
    missing = []
    for value, paths in public().items():
        wanted = ["", *(f".{name}" for name in members(value))]
        absent = [end for end in wanted if not any(path + end in anchors for path in paths)]
        missing += [paths[-1]] if "" in absent else [paths[-1] + end for end in absent]
    return missing


def public():
    """Return the paths of each exported object, and of each class of results."""
    paths = {}
    for module in (jv, *(getattr(jv, name) for name in jv._PACKAGES)):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                paths.setdefault(value, []).append(f"{module.__name__}.{name}")
    for result in (HARFit, TickCovFit, *descendants(jv.Fit), *descendants(jv.Posterior)):
        # A package above its module may export it under a shorter path.
        homes = accumulate(result.__module__.split("."), "{}.{}".format)
        paths.setdefault(result, []).extend(f"{home}.{result.__name__}" for home in homes)
    return paths


def descendants(base):
    for child in base.__subclasses__():
        yield child
        yield from descendants(child)


def members(value):
    """Return the public methods, properties and fields that jaxvol gives a class."""
    if not inspect.isclass(value):
        return []
    names = {name for base in value.__mro__ if is_ours(base) for name in vars(base)}
    if dataclasses.is_dataclass(value):
        names |= {field.name for field in dataclasses.fields(value)}
    return sorted(name for name in names if not name.startswith("_"))


def is_ours(base):
    return base.__module__.startswith("jaxvol")
