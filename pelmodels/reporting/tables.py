"""Tables in statsmodels' layout, with users' names escaped for each format."""

import csv
import html
import io
import itertools
import math
import re
import textwrap
import unicodedata
from collections.abc import Collection, Sequence

import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

__all__ = ["Summary"]

Rows = list[list[str]]
Titled = tuple[str, Rows]
Facts = Sequence[tuple[str, str]]

_WIDTH = 78
# A name, the estimate, its error, the statistic, the p-value and two ends.
_USUAL_COLUMNS = 7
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
# Sets a table in smaller type until it fits the line, and centres it; it needs no package.
_FIT_MACRO = (
    r"\providecommand{\pmfit}[1]{\sbox0{#1}"
    r"\def\pmtry##1{\ifdim\wd0>\linewidth\sbox0{##1\setlength{\tabcolsep}{4pt}#1}\fi}"
    r"\pmtry\small\pmtry\footnotesize\pmtry\scriptsize\makebox[\linewidth]{\usebox0}}"
)
# Outside a notebook, a browser would run the numbers together.
_STYLE = """<style>
.pelmodels table {border-collapse: collapse; border-block: 1.5px solid; margin: 0 0 0.8em}
.pelmodels caption {font-weight: bold; padding: 0.3em}
.pelmodels th, .pelmodels td {padding: 0.1em 0.6em; text-align: right; white-space: nowrap}
.pelmodels th:first-child, .pelmodels td + th {text-align: left}
.pelmodels thead, .pelmodels tbody {border-bottom: 1px solid}
.pelmodels p {font-size: smaller; max-width: 55em}
</style>"""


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


def coefficient_rows(frame: pd.DataFrame, selected: Collection[str] | None = None) -> Rows:
    """Format a summary frame, header first. A row outside `selected` has its estimate alone."""
    rows = [["", *map(str, frame.columns)]]
    for name, values in zip(frame.index, frame.to_numpy(dtype=float), strict=True):
        cells = [
            f"{value:.{1 if column == 'df' else 3}f}"
            if column in ("z", "t", "df") or column.startswith("P")
            else format_number(value, 4 if column in (frame.columns[0], "projected") else 3)
            for column, value in zip(frame.columns, values, strict=True)
        ]
        if selected is not None and name not in selected:
            cells[1:] = ["-"] * len(cells[1:])
        rows.append([str(name), *cells])
    return rows


def _text_table(rows: Rows, title: str | None, width: int | None) -> SimpleTable:
    """Lay out rows as statsmodels does. Given a `width`, stretch or squeeze them toward it."""
    cells = [row[1:] for row in rows[1:]] or [[""] * (len(rows[0]) - 1)]
    stubs, layout = [row[0] for row in rows[1:]] or [""], dict(fmt_params)
    if width is not None:
        stub, *needed = (max(map(len, column)) for column in zip(*rows, strict=True))
        for least in range(fmt_params["colwidths"], 0, -1):
            widths = [max(least, size + 1) for size in needed]
            if (room := width - sum(widths) - len(widths)) >= stub:
                break
        layout |= {"colwidths": [max(room, stub), *widths], "data_fmts": ["%s"]}
    return SimpleTable(cells, rows[0][1:], stubs, title, txt_fmt=layout)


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
        How many of the last rows of `body` are facts, which a rule sets off.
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
            # The usual columns keep statsmodels' own layout.
            usual = self._facts and len(rows[0]) == _USUAL_COLUMNS
            self.tables.append(_text_table(rows, caption, None if usual else self._width()))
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

    def _width(self) -> int:
        return len(self.tables[-1].as_text().rsplit("\n", 1)[-1]) if self.tables else 0

    def as_text(self) -> str:
        """Return the table as text."""
        blocks = [table.as_text().split("\n") for table in self.tables]
        if self._footer:
            blocks[0].insert(-self._footer - 1, "-" * len(blocks[0][-1]))
        if self._facts and len(blocks) > 1:
            blocks[:2] = [blocks[0][:-1] + blocks[1]]
        parts = ["\n".join(block) for block in blocks]
        return "\n\n".join(parts if self.extra_txt is None else [*parts, self.extra_txt])

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        """Return the table as HTML."""

        def row(cells: list[str], headings: Sequence[int]) -> str:
            tags = ["th" if k in headings else "td" for k in range(len(cells))]
            inner = (f"<{t}>{html.escape(c)}</{t}>" for t, c in zip(tags, cells, strict=True))
            return f"<tr>{''.join(inner)}</tr>"

        def section(tag: str, rows: Rows, headings: Sequence[int]) -> list[str]:
            return [f"<{tag}>", *(row(cells, headings) for cells in rows), f"</{tag}>"] * bool(rows)

        def block(rows: Rows, footer: int = 0) -> list[str]:
            end = len(rows) - footer
            body = [*section("tbody", rows[1:end], [0]), *section("tbody", rows[end:], [0])]
            return [*section("thead", rows[:1], range(len(rows[0]))), *body]

        def caption(text: str) -> str:
            return f"<caption>{html.escape(text)}</caption>"

        blocks = [section("tbody", self._facts, (0, 2))] if self._facts else []
        blocks.append(block(self._body, self._footer))
        blocks[0].insert(0, caption(self._title))
        blocks += [[caption(title), *block(rows)] for title, rows in self._extra]
        parts = ["\n".join(['<table class="simpletable">', *rows, "</table>"]) for rows in blocks]
        if self._notes:
            parts.append(f"<p>{'<br/>'.join(map(html.escape, self._notes))}</p>")
        return "\n".join(['<div class="pelmodels">', *parts, _STYLE, "</div>"])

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
        lines = [_FIT_MACRO, r"\par\noindent\begin{minipage}{\linewidth}"]
        lines.append(r"\pmfit{\begin{tabular}{@{}c@{}}")
        lines.append(rf"\textbf{{{escape_latex(self._title)}}} \\ \addlinespace")
        if self._facts:
            lines += [r"\begin{tabular}{lrlr}", r"\toprule", *map(row, self._facts)]
            lines.append(r"\end{tabular} \\")
        lines += tabular(self._body, self._footer)
        for title, rows in self._extra:
            lines += [rf"\\ \addlinespace {{{escape_latex(title)}}} \\", *tabular(rows)]
        lines.append(r"\end{tabular}}\par\medskip")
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
