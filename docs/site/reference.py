"""Gives each parameter in the reference its own default, and its type or shape as the docstring writes it.

Griffe would give the names that share a line the first one's, and read a shape as a Python tuple.
"""

import re
from pkgutil import resolve_name

import griffe


class OwnDefaults(griffe.Extension):
    def on_object(self, *, obj, **_):
        if obj.docstring is None:
            return
        written = re.findall(r"^(\w+(?:, \w+)*) : (.+?)(?:, optional)?$", obj.docstring.value, re.MULTILINE)
        for section in obj.docstring.parsed:
            if section.kind.value == "parameters":
                types = {name: text for names, text in reversed(written) for name in names.split(", ")}
                for entry in (entry for entry in section.value if entry.name in obj.parameters):
                    own = obj.parameters[entry.name]
                    if isinstance(own.default, griffe.ExprName):  # Its value says more than its private name.
                        own.default = repr(resolve_name(own.default.canonical_path))
                    entry.value, entry.annotation = own.default, types.get(entry.name, own.annotation)
            elif section.kind.value == "attributes":
                for entry in section.value:
                    entry.annotation = dict(written).get(entry.name, entry.annotation)
