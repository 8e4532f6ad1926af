"""Tables as LaTeX, to be included in a paper. Only our own numbers are typeset as mathematics."""

import re

from torchest.display.text import printable
from torchest.runner.report.tables.digits import Number
from torchest.runner.report.terminal import ReportTable

_HEADER = "% Needs \\usepackage{booktabs}. Text outside the Latin alphabets needs XeLaTeX or LuaLaTeX.\n"
_COMMANDS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r'\texttt{"}',
    "±": r"$\pm$",
}
# After the end of a row, [ and * would be its options. Braces also keep -- from becoming a dash.
_SPELLINGS = str.maketrans(_COMMANDS | {c: f"\\{c}" for c in "&%$#_{}"} | {c: f"{{{c}}}" for c in "[]*"})


def as_latex(tables: list[ReportTable]) -> str:
    return _HEADER + "\n".join(map(_table, tables))


def _table(table: ReportTable) -> str:
    columns = "".join("l" if table.is_text(index) else "r" for index in range(len(table.header)))
    header, *rows = ("    " + " & ".join(map(_cell, row)) + r" \\" for row in (table.header, *table.rows))
    lines = [
        r"\begin{table}",
        r"  \centering\small",
        rf"  \caption{{{_text(table.title)}.}}",
        rf"  \begin{{tabular}}{{{columns}}}",
        *(r"    \toprule", header, r"    \midrule", *rows, r"    \bottomrule"),
        r"  \end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _cell(text: str) -> str:
    if not isinstance(text, Number):
        return r"\quad " * text.startswith(" ") + _text(text.strip())
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).replace(" (", r"\ (")
    return "$" + text.replace("±", r"\pm").replace("%", r"\%").replace("inf", r"\infty") + "$"


def _text(text: str) -> str:
    return re.sub(r"-(?=-)", "-{}", printable(text).translate(_SPELLINGS))
