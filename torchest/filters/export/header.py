"""The text of an exported filter's header, around the functions' statements."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from torchest.engine.native.plain_c import PlainC, wrapped
from torchest.filters.export.firmware import ALLOWED, FAULTS
from torchest.filters.export.functions import Body, Functions

_FIELDS = {
    "x": "The estimate: filtered after an update, and predicted after a predict.",
    "P": "Its covariance, row by row. Only the lower triangle is read.",
    "innovation": "The last readings less their prediction, and NAN at gaps.",
    "innovation_variance": "Their variances.",
    "outliers": "1 for each reading that the last update left out.",
    "inconsistent": "1 while the innovations are too large for their variances.",
    "Q": "The estimate of Q, row by row.",
    "R": "The estimate of R, row by row.",
    "at_limit": "1 while a variance is held 12 orders of magnitude from its first value.",
    "carried": "For the filter's own use.",
    "kept": "For the filter's own use.",
}

_HEADER = """\
/*
{comment}
 */
#ifndef {NAME}_FILTER_H
#define {NAME}_FILTER_H

#include <float.h>
#include <math.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "A gap is marked by NAN, so build without -ffast-math and -ffinite-math-only."
#endif
#if {digits}
#error "This target's {real} has fewer digits than the filter was exported for."
#endif

enum {{ {sizes} }};

/* The bits of the status. Each stays set until init, or until the caller clears s->status. */
enum {{
{faults}
}};

typedef struct {{
{fields}
  unsigned long step; /* The number of predicts since init. */
  int updated; /* Whether this step has had an update. */
  int status;
}} {name}_state;

static inline void {name}_init({name}_state *s) {{
  memset(s, 0, sizeof *s);
{init}
}}

/* The measurement update. It returns the status, which is 0 unless the estimate is spoilt. */
static inline int {name}_update({update_parameters}) {{
  if (s->updated) return s->status |= {NAME}_OUT_OF_ORDER;

{update}
  s->updated = 1;
  return s->status;
}}

/* The time update, to the next step. It returns the status. */
static inline int {name}_predict({predict_parameters}) {{
  if (!s->updated) {{ /* A step without an update is one without readings. */
{skip}
  }}

{predict}
  s->updated = 0;
  s->step++;
  return s->status;
}}

/* Filters a short record, and compares the estimates with those that torchest found in float64.
   Call it once on the target. It returns 0 if all agree, or else the first step that does not, from 1. */
static inline int {name}_check(void) {{
{record}
  {name}_state s;
  {name}_init(&s);
  for (int k = 0; k < {steps}; k++) {{
    if ({name}_update({update_call})) return k + 1;
    for (int i = 0; i < {NAME}_STATES; i++) {{
      const {real} error = s.P[i * {NAME}_STATES + i] - variance[k][i];
      if (!({fabs}(s.x[i] - x[k][i]) <= margin[k][i])) return k + 1;
      if (!({fabs}(error) <= {share} * (variance[k][i] + margin[k][i] * margin[k][i]))) return k + 1;
    }}
    {name}_predict({predict_call});
  }}
  return 0;
}}

#endif
"""


def header_text(
    name: str,
    dtype: torch.dtype,
    functions: Functions,
    paragraphs: Sequence[str],
    record: Mapping[str, np.ndarray],
) -> str:
    """`record` has the `(steps, size)` arguments, and the x, variance and margin that the check expects."""
    code, NAME = PlainC(dtype), name.upper()
    passed = [x for x in record if x not in ("x", "variance", "margin")]
    of_update = ["y", "u", *(x for x in passed if x not in "yu" and x in functions.update.reads)]
    later = functions.predict.reads | functions.skip.reads
    of_predict = ["u", *(x for x in passed if x not in "yu" and x in later)]

    def parameters(names: list[str]) -> str:
        declared = (f"{code.real} dt" if x == "dt" else f"const {code.real} *{x}" for x in names)
        return ", ".join([f"{name}_state *s", *declared])

    def call(names: list[str], index: str = "") -> str:
        given = ((x + index + "[0]" * (x == "dt" and bool(index))) if x in record else "NULL" for x in names)
        return ", ".join(["&s", *given])

    def body(own: Body, names: Sequence[str] = (), reads: set[str] | None = None) -> str:
        unused = [f"  (void){x};" for x in names if x not in (reads or own.reads)]
        return "\n".join([*unused, *own.lines]).strip("\n")

    usage = [f"{name}_state s;", f"{name}_init(&s);", "for (;;) {"]
    usage += [f"  int status = {name}_update({call(of_update)});  // s.x and s.P are now filtered."]
    usage += [f"  {name}_predict({call(of_predict)});", "}"]
    paragraphs = [*paragraphs, f"A step takes about {float(f'{functions.operations:.2g}'):.0f} operations."]
    blocks = [[part for line in _as_comment(x) for part in wrapped(line, " * ", "")] for x in paragraphs]
    blocks.insert(1, [f" *     {line}" for line in usage])
    sizes = {"STATES": functions.fields["x"], "SENSORS": record["y"].shape[1]}
    sizes["INPUTS"] = record["u"].shape[1] if "u" in record else 0
    skip = "\n".join(f"  {line}" for line in functions.skip.lines if line and "/*" not in line)
    return _HEADER.format(
        name=name,
        NAME=NAME,
        real=code.real,
        comment="\n *\n".join("\n".join(block) for block in blocks if block),
        digits="DBL_MANT_DIG < 53" if dtype == torch.float64 else "FLT_MANT_DIG < 24",
        sizes=", ".join(f"{NAME}_{what} = {size}" for what, size in sizes.items()),
        faults="\n".join(
            f"  {NAME}_{fault} = {1 << bit}{',' * (bit + 1 < len(FAULTS))} /* {meaning} */"
            for bit, (fault, meaning) in enumerate(FAULTS.items())
        ),
        fields="\n".join(
            f"  {code.real} {x}[{size}]; /* {_FIELDS[x]} */" for x, size in functions.fields.items() if size
        ),
        init="\n".join(line for line in functions.init.lines if line and not re.search(r"= 0\.0f?;", line)),
        update_parameters=parameters(of_update),
        update=body(functions.update, of_update),
        predict_parameters=parameters(of_predict),
        skip=skip,
        predict=body(functions.predict, of_predict, later),
        record="\n".join(
            _table(code, x, values)
            for x, values in record.items()
            if x not in passed or x in of_update + of_predict
        ),
        steps=len(record["y"]),
        update_call=call(of_update, "[k]"),
        predict_call=call(of_predict, "[k]"),
        fabs="fabs" if dtype == torch.float64 else "fabsf",
        share=code.literal(ALLOWED[dtype][1]),
    )


def _table(code: PlainC, name: str, values: np.ndarray) -> str:
    rows = ", ".join("{" + ", ".join(map(code.literal, row)) + "}" for row in values)
    return "\n".join(
        wrapped(f"static const {code.real} {name}[{len(values)}][{values.shape[1]}] = {{{rows}}};")
    )


def _as_comment(text: str) -> list[str]:
    """Lines of ASCII that neither end the comment nor start one, and have no trigraph."""
    lines = (line.encode("ascii", "backslashreplace").decode() for line in text.splitlines())
    return [re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)|[\x00-\x1f\x7f]", " ", line) for line in lines]
