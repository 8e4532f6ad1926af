"""Builds an exported header with the strictest flags, and calls its functions."""

import ctypes
import re
import subprocess
from types import SimpleNamespace

import numpy as np

import torchest as te

WARNINGS = ["-pedantic", "-Wall", "-Wextra", "-Werror", "-Wshadow", "-Wconversion", "-Wdouble-promotion"]
_CALLS = """
#include "{name}.h"
void init({name}_state *s) {{ {name}_init(s); }}
int update({update}) {{ return {name}_update({of_update}); }}
int predict({predict}) {{ return {name}_predict({of_predict}); }}
int check(void) {{ return {name}_check(); }}
"""


class Built:
    def __init__(self, header):
        text, name = header.read_text(), header.stem.replace(".", "_")
        declared = {x: re.search(rf"int {name}_{x}\((.*?)\) {{", text)[1] for x in ("update", "predict")}
        self.arguments = {x: re.findall(r"(\w+)(?:,|$)", own)[1:] for x, own in declared.items()}
        passed = {f"of_{x}": ", ".join(["s", *own]) for x, own in self.arguments.items()}
        source, library = header.with_suffix(".c"), header.with_suffix(".so")
        source.write_text(_CALLS.replace("{name}.h", header.name).format(name=name, **declared, **passed))
        subprocess.run(
            ["gcc", "-std=c99", *WARNINGS, "-shared", "-fPIC", source, "-o", library, "-lm"], check=True
        )
        subprocess.run(["g++", "-x", "c++", "-std=c++11", *WARNINGS, "-fsyntax-only", source], check=True)
        self.library = ctypes.CDLL(str(library))
        self.real = ctypes.c_float if "const float *y" in text else ctypes.c_double
        arrays = re.findall(r"(\w+)\[(\d+)\];", re.search(r"typedef struct {(.*?)}", text, re.DOTALL)[1])
        fields = [(x, self.real * int(size)) for x, size in arrays]
        fields += [("step", ctypes.c_ulong), ("updated", ctypes.c_int), ("status", ctypes.c_int)]
        self.s = type("State", (ctypes.Structure,), {"_fields_": fields})()
        self.check, self.arrays = self.library.check, [x for x, _ in arrays]
        self.init()

    def init(self):
        self.library.init(ctypes.byref(self.s))

    def call(self, function, **given):
        def as_c(name):
            if name == "dt" or given.get(name) is None:
                return self.real(given[name]) if name == "dt" else None
            return (self.real * np.size(given[name]))(*np.ravel(given[name]))

        return getattr(self.library, function)(ctypes.byref(self.s), *map(as_c, self.arguments[function]))

    def filter(self, y, **sequences):
        """The state's arrays after each update, and the status."""
        sequences = {name: np.asarray(x) for name, x in (sequences | {"y": y}).items() if x is not None}
        rows = []
        for k in range(len(y)):
            given = {name: x[min(k, len(x) - 1)] for name, x in sequences.items()}
            status = self.call("update", **given)
            rows.append({x: list(getattr(self.s, x)) for x in self.arrays} | {"status": status})
            self.call("predict", **given)
        found = SimpleNamespace(**{name: np.array([row[name] for row in rows]) for name in rows[0]})
        found.P = found.P.reshape(len(y), *2 * found.x.shape[1:])
        return found


def built(model, folder, name="tracker", **options):
    return Built(te.export_c(model, folder / f"{name}.h", **options))
