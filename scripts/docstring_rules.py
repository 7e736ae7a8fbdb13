"""A Griffe extension that teaches mkdocstrings the habits of our docstrings and dataclasses."""

import re

import griffe

SECTION = re.compile(r"^(Args|Attributes):\n((?:    .*\n?)+)", re.M)
ENTRY = re.compile(r"^    ([*\w]+(?:, [*\w]+)*): (.*(?:\n     .*)*)", re.M)


class DocstringRules(griffe.Extension):
    def on_package(self, *, pkg, **kwargs):
        found = list(walk(pkg))
        for each in found:
            if each.docstring:
                each.docstring.value = SECTION.sub(rewriter(each), each.docstring.value)
        for cls in (each for each in found if each.is_class):
            inherit_docstrings(cls)
            if init := cls.members.get("__init__"):
                # Griffe takes a bare ClassVar for a field, and private fields are no options.
                public = (p for p in init.parameters if not p.name.startswith("_"))
                init.parameters = griffe.Parameters(*public)


def walk(parent):
    for member in parent.members.values():
        if not member.is_alias:
            yield member
            yield from walk(member)


def rewriter(owner):
    """Split entries such as "p, q: ...", and move each field's text to the field."""

    def rewrite(section):
        kept = []
        for names, text in ENTRY.findall(section[2]):
            shared = f"`{names}`: " if "," in names else ""
            for name in names.split(", "):
                if section[1] == "Attributes" and name in owner.members:
                    field = owner.members[name]
                    field.docstring = griffe.Docstring(
                        shared + " ".join(text.split()), parent=field
                    )
                else:
                    kept.append(f"    {name}: {shared}{text}\n")
        return f"{section[1]}:\n{''.join(kept)}" if kept else ""

    return rewrite


def inherit_docstrings(cls):
    for name, member in cls.members.items():
        if not member.is_alias and not member.docstring and not name.startswith("_"):
            above = (base.members[name] for base in cls.mro() if name in base.members)
            member.docstring = next((each.docstring for each in above if each.docstring), None)
