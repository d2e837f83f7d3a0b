"""Tables in statsmodels' layout, with users' names escaped for each format."""

import csv
import html
import io
import itertools
import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence

import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

__all__ = ["Summary"]

Rows = list[list[str]]
Titled = tuple[str, Rows]
Facts = Sequence[tuple[str, str]]

_WIDTH = 78
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"${\sim}$",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (?!OMICRON)([A-Z]+)$")
_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}
# pdfLaTeX stops at a script that no package has set up. It then gets question marks instead.
_SCRIPT_MACRO = (
    r"\providecommand{\pmscript}[3]{\ifdefined\Umathchar#1\else"
    r"\ifcsname u8:\detokenize{#2}\endcsname#1\else#3\fi\fi}"
)


def _latex_character(char: str) -> str:
    if greek := _GREEK.match(unicodedata.name(char, "").replace("LAMDA", "LAMBDA")):
        letter = greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
        if greek[1] == "SMALL" or letter in _CAPITALS:
            return f"$\\{letter}$"
    return _LATEX.get(char, char)


def _script(piece: str) -> str:
    """Name the script of a character past the Latin ones that LaTeX knows; otherwise nothing."""
    if len(piece) > 1 or " " <= piece <= "~" or "\xa1" <= piece <= "\u017e":
        return ""
    return unicodedata.name(piece, "UNKNOWN").split()[0]


def escape_latex(text: str) -> str:
    """Return text that LaTeX prints as it stands."""
    text = "".join(c for c in " ".join(text.split()) if c.isprintable())
    escaped = ""
    pieces = map(_latex_character, unicodedata.normalize("NFC", text))
    for script, group in itertools.groupby(pieces, _script):
        run = "".join(group)
        escaped += rf"\pmscript{{{run}}}{{{run[0]}}}{{{'?' * len(run)}}}" if script else run
    escaped = re.sub("-(?=-)", "-{}", escaped)
    return re.sub(r"(?:^|(?<=\{\[\})|(?<=, ))-(?=\d|inf)", "$-$", escaped)


def escape_csv(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    if text.lstrip()[:1] not in ("=", "+", "-", "@") or text == "-":
        return text
    try:
        float(text)
    except ValueError:
        return "'" + text
    return text


def format_number(value: float, digits: int = 4) -> str:
    """Write a number with fixed decimals, or an exponent where those would hide it."""
    if math.isnan(value):
        return "nan"
    if value == 0:
        return "0"
    fixed = 10.0 ** (1 - digits) <= abs(value) < 1e4
    return f"{value:.{digits}f}" if fixed else f"{value:.{digits}g}"


def coefficient_rows(frame: pd.DataFrame) -> Rows:
    """Format a summary frame, header first."""
    rows = [["", *map(str, frame.columns)]]
    for name, values in zip(frame.index, frame.to_numpy(dtype=float), strict=True):
        cells = [
            f"{value:.{1 if column == 'df' else 3}f}"
            if column in ("z", "t", "df") or column.startswith("P")
            else format_number(value, 4 if column == "coef" else 3)
            for column, value in zip(frame.columns, values, strict=True)
        ]
        rows.append([str(name), *cells])
    return rows


class Summary(summary.Summary):
    """A table of results, as text, HTML, LaTeX or CSV.

    It prints as text, and shows as HTML in a notebook. The LaTeX needs the booktabs package.

    Parameters
    ----------
    title : str
    left, right : sequence of (str, str)
        The facts in the two columns above the table.
    body : list of list of str
        The table, header first.
    notes : sequence of str
        Sentences to go below it.
    footer : int
        How many of the last rows of `body` are facts, which LaTeX sets off with a rule.
    extra : sequence of (str, list of list of str)
        Further tables, each with its title.
    """

    _extra: Sequence[Titled] = ()

    def __init__(
        self,
        title: str,
        left: Facts,
        right: Facts,
        body: Rows,
        notes: Sequence[str] = (),
        *,
        footer: int = 0,
        extra: Sequence[Titled] = (),
    ) -> None:
        super().__init__()
        self._title, self._body, self._footer = title, body, footer
        self._notes = [f"[{k}] {note}" for k, note in enumerate(notes, 1)]
        pairs = itertools.zip_longest(left, right, fillvalue=("", ""))
        self._facts = [[*first, *second] for first, second in pairs]
        if self._facts:
            self.tables.append(self._facts_table())
        self._extra = list(extra)
        for caption, rows in [(None if self._facts else title, body), *extra]:
            cells = [row[1:] for row in rows[1:]] or [[""] * (len(rows[0]) - 1)]
            stubs = [row[0] for row in rows[1:]] or [""]
            self.tables.append(SimpleTable(cells, rows[0][1:], stubs, caption, txt_fmt=fmt_params))
        if notes:
            lines = [textwrap.fill(note, _WIDTH, subsequent_indent="    ") for note in self._notes]
            self.add_extra_txt(["Notes:", *lines])

    def _facts_table(self) -> SimpleTable:
        left, right = (
            SimpleTable(
                [[row[k + 1]] for row in self._facts],
                None,
                [f"  {row[k]:<19}" if k else row[k] for row in self._facts],
                title=self._title,
                txt_fmt=fmt_2cols,
            )
            for k in (0, 2)
        )
        left.extend_right(right)
        return left

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        """Return the table as HTML."""

        def row(cells: list[str], headings: Sequence[int]) -> str:
            tags = ["th" if k in headings else "td" for k in range(len(cells))]
            inner = (f"<{t}>{html.escape(c)}</{t}>" for t, c in zip(tags, cells, strict=True))
            return f"<tr>{''.join(inner)}</tr>"

        def block(rows: Rows) -> list[str]:
            return [row(rows[0], range(len(rows[0]))), *(row(cells, (0,)) for cells in rows[1:])]

        def caption(text: str) -> str:
            return f"<caption>{html.escape(text)}</caption>"

        blocks = [[row(cells, (0, 2)) for cells in self._facts]] if self._facts else []
        blocks.append(block(self._body))
        blocks[0].insert(0, caption(self._title))
        blocks += [[caption(title), *block(rows)] for title, rows in self._extra]
        parts = ["\n".join(['<table class="simpletable">', *rows, "</table>"]) for rows in blocks]
        if self._notes:
            parts.append(f"<p>{'<br/>'.join(map(html.escape, self._notes))}</p>")
        return "\n".join(parts)

    def as_latex(self) -> str:
        """Return the table as LaTeX, for a document that loads booktabs."""

        def row(cells: list[str]) -> str:
            return " & ".join(map(escape_latex, cells)) + r" \\"

        def tabular(rows: Rows, footer: int = 0) -> list[str]:
            header, *body = map(row, rows)
            if footer:
                body.insert(-footer, r"\midrule")
            start = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
            return [
                start,
                r"\toprule",
                header,
                r"\midrule",
                *body,
                r"\bottomrule",
                r"\end{tabular}",
            ]

        # In one box, so that no page break parts the table from its title.
        lines = [r"\par\noindent\begin{minipage}{\linewidth}", r"\begin{center}"]
        lines.append(rf"\textbf{{{escape_latex(self._title)}}}\par\smallskip")
        if self._facts:
            lines += [r"\begin{tabular}{lrlr}", r"\toprule", *map(row, self._facts)]
            lines.append(r"\end{tabular}\par")
        lines += tabular(self._body, self._footer)
        for title, rows in self._extra:
            lines += [rf"\par\medskip{{{escape_latex(title)}}}\par\smallskip", *tabular(rows)]
        lines.append(r"\end{center}")
        lines += [rf"{{\footnotesize {escape_latex(note)}\par}}" for note in self._notes]
        lines.append(r"\end{minipage}\par\bigskip")
        text = "\n".join(lines)
        return f"{_SCRIPT_MACRO}\n{text}" if r"\pmscript{" in text else text

    def as_csv(self) -> str:
        """Return the table as CSV; a name that looks like a formula gets a leading quote."""
        extra = [row for title, rows in self._extra for row in ([title], *rows)]
        rows = [[self._title], *self._facts, *self._body, *extra, *([n] for n in self._notes)]
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows(map(escape_csv, row) for row in rows)
        return buffer.getvalue()

    def _repr_latex_(self) -> None:
        """Leave notebooks to the HTML; MathJax cannot set a tabular."""
