"""Tables as LaTeX that needs no package."""

import re

from verykool.report.tables import Table

_SPECIAL = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end, a bracket or a star would be taken as an argument
    "*": "{*}",
    "±": r"$\pm$",
    "″": "$''$",
    "²": "$^2$",
    "☉": r"$_\odot$",
    "β": r"$\beta$",
    "δ": r"$\delta$",
    "κ": r"$\kappa$",
    "σ": r"$\sigma$",
    "χ": r"$\chi$",
    "ψ": r"$\psi$",
}


def escape(text: str) -> str:
    escaped = "".join(_SPECIAL.get(c, c if c.isprintable() else " ") for c in text)
    return re.sub(r"(?<![\w.])-(?=\d)", "$-$", escaped)


def to_latex(table: Table) -> str:
    header, *rows = (" & ".join(map(escape, row)) + r" \\" for row in [table.header, *table.rows])
    opening = rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}"
    return "\n".join(
        [opening, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}", ""]
    )
