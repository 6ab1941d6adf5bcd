"""A table of text cells, and its forms: plain text, LaTeX, HTML, Markdown and CSV."""

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

Row = Sequence[str]

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},  # after \\ these would start an option
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
}
_NUMBERS = re.compile(r"[-+<\d.e() *,\[\]]*\d[-+<\d.e() *,\[\]]*")


def _one_line(text: str) -> str:
    return "".join(repr(each)[1:-1] if unicodedata.category(each) == "Cc" else each for each in text)


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _pad(text: str, width: int, left: bool) -> str:
    space = " " * (width - _width(text))
    return text + space if left else space + text


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(character, character) for character in _one_line(text)))


def _latex_number(text: str) -> str:
    return re.sub(r"(?<![\w(])-(?=\d)", "$-$", _latex(text)).replace("(-)", "(--)")


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", html.escape(_one_line(text), quote=False))


def _spreadsheet(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the text as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    r"""A table of results, which prints as text and shows as HTML in a notebook.

    The ``summary`` methods and `penreg.compare` return it. Export it with `as_text`, `as_latex`,
    `as_html`, `as_markdown` or `as_csv`, or take its unrounded numbers with `to_frame`.

    Attributes
    ----------
    title : str
        The title, which may be empty.
    notes : sequence of str
        The remarks that are printed below the table.

    Examples
    --------
    >>> import penreg
    >>> res = penreg.ols("stack_loss ~ .", penreg.datasets.load("stackloss")).fit("bic")
    >>> table = res.summary()
    >>> print(table.to_frame()[["term", "estimate", "dropped"]].round(2))
             term  estimate  dropped
    0   Intercept    -50.36    False
    1    air_flow      0.67    False
    2  water_temp      1.30    False
    3   acid_conc      0.00     True
    >>> print(table.as_latex().splitlines()[2])
    \caption{Penalized least squares}
    """

    title: str
    _header: Row
    _body: Sequence[Row]
    _frame: pd.DataFrame
    _facts: Sequence[tuple[str, str]] = field(default_factory=list)
    _footer: Sequence[Row] = field(default_factory=list)
    notes: Sequence[str] = field(default_factory=list)

    def to_frame(self) -> pd.DataFrame:
        """Give the table's numbers, unrounded.

        Returns
        -------
        pandas.DataFrame
            A row for every term, shown or not; after `penreg.compare`, for every fit and term. A
            table of estimates has the columns "term", "estimate", "std_error", "statistic",
            "p_value", "conf_low", "conf_high" and "dropped", and others that depend on its kind.
        """
        return self._frame.copy()

    def _fact_rows(self) -> list[list[str]]:
        """Two columns of label and value."""
        half = (len(self._facts) + 1) // 2
        right = [*self._facts[half:], ("", "")]
        return [[*first, *second] for first, second in zip(self._facts[:half], right)]

    def as_text(self) -> str:
        """Write the table as plain text, as ``print`` shows it.

        Returns
        -------
        str
            Aligned columns, for a font of fixed width.
        """
        rows = [[_one_line(cell) for cell in row] for row in (self._header, *self._body, *self._footer)]
        widths = [max(map(_width, column)) for column in zip(*rows)]
        facts = [
            [_one_line(cell) + ":" * (j % 2 == 0 and bool(cell)) for j, cell in enumerate(row)]
            for row in self._fact_rows()
        ]
        fact_widths = [max(map(_width, column)) for column in zip(*facts)]
        head = [
            "  ".join(_pad(cell, size, True) for cell, size in zip(row, fact_widths)).rstrip()
            for row in facts
        ]
        natural = sum(widths) + 3 * (len(widths) - 1)
        total = max([natural, *map(_width, head)])
        gap = " " * (3 + (total - natural) // max(len(widths) - 1, 1))
        lines = [
            gap.join(_pad(cell, widths[j], j == 0) for j, cell in enumerate(row)).rstrip() for row in rows
        ]
        body_end = 1 + len(self._body)
        parts = [part for part in (head, lines[:1], lines[1:body_end], lines[body_end:]) if part]
        framed = f"\n{'-' * total}\n".join("\n".join(part) for part in parts)
        notes = [
            textwrap.fill(_one_line(note), max(total, 100), subsequent_indent="  ") for note in self.notes
        ]
        return "\n".join([*filter(None, [_one_line(self.title)]), "=" * total, framed, "=" * total, *notes])

    def as_latex(self, label: str | None = None) -> str:
        """Write the table as LaTeX.

        The document needs the booktabs package, and XeLaTeX or LuaLaTeX if any names are not in
        Latin letters.

        Parameters
        ----------
        label : str, optional
            The label by which the document refers to the table.

        Returns
        -------
        str
            A ``table`` environment, with special characters escaped.
        """

        def lines(rows: Sequence[Row]) -> list[str]:
            return [" & ".join([_latex(row[0]), *map(_latex_number, row[1:])]) + r" \\" for row in rows]

        def tabular(columns: str, *sections: list[str]) -> list[str]:
            joined = "\n\\midrule\n".join("\n".join(section) for section in sections if section)
            return [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", joined, r"\bottomrule", r"\end{tabular}"]

        header = [" & ".join(map(_latex, self._header)) + r" \\"]
        out = [r"\begin{table}[htbp]", r"\centering\small"]
        out += [rf"\caption{{{_latex(self.title)}}}"] * bool(self.title or label)
        out += [rf"\label{{{label}}}"] * bool(label)
        out += tabular("l" + "r" * (len(self._header) - 1), header, lines(self._body), lines(self._footer))
        facts = "; ".join(f"{name}: {value}" for name, value in self._facts)
        if notes := [*([facts + "."] if facts else []), *self.notes]:
            out += [r"\par\smallskip", r"\begin{minipage}{0.9\linewidth}\footnotesize"]
            out += [*(_latex(note) + r"\par" for note in notes), r"\end{minipage}"]
        return "\n".join([*out, r"\end{table}"]) + "\n"

    def as_html(self) -> str:
        """Write the table as HTML, as a notebook shows it.

        Returns
        -------
        str
            A ``div`` element to put in a page, with special characters escaped.
        """

        def text(cell: str) -> str:
            return html.escape(_one_line(cell))

        def section(tag: str, rows: Sequence[Row], cell_tag: str = "td", numbers: bool = True) -> str:
            def cell(j: int, content: str) -> str:
                style = (
                    f"text-align:{'right' if j and numbers else 'left'};padding:0.15em 0.7em;white-space:pre"
                )
                return f'<{cell_tag} style="{style}">{text(content)}</{cell_tag}>'

            inside = "\n".join(
                "<tr>" + "".join(cell(*each) for each in enumerate(row)) + "</tr>" for row in rows
            )
            return (
                f'<{tag} style="border-top:1px solid;border-bottom:1px solid">\n{inside}\n</{tag}>'
                if rows
                else ""
            )

        # These classes keep a notebook from reading $...$ in a name as mathematics.
        out = ['<div class="penreg tex2jax_ignore mathjax_ignore">']
        out += [f"<p><strong>{text(self.title)}</strong></p>"] * bool(self.title)
        opening = '<table style="border-collapse:collapse;margin-bottom:0.6em">'
        out += [opening, section("tbody", self._fact_rows(), numbers=False), "</table>"] * bool(self._facts)
        out += [opening, section("thead", [self._header], "th"), section("tbody", self._body)]
        out += [section("tfoot", self._footer), "</table>"]
        out += [f'<p style="font-size:smaller;margin:0.2em 0">{text(note)}</p>' for note in self.notes]
        return "\n".join([*filter(None, out), "</div>"]) + "\n"

    def as_markdown(self) -> str:
        """Write the table as Markdown.

        Returns
        -------
        str
            The title, the facts as a list, the table itself and the notes.
        """
        rows = [[_markdown(cell) for cell in row] for row in (self._header, *self._body, *self._footer)]
        rows.insert(1, [":--", *["--:"] * (len(self._header) - 1)])
        facts = "\n".join(f"- {_markdown(name)}: {_markdown(value)}" for name, value in self._facts)
        table = "\n".join("| " + " | ".join(row) + " |" for row in rows)
        parts = [self.title and f"**{_markdown(self.title)}**", facts, table, *map(_markdown, self.notes)]
        return "\n\n".join(filter(None, parts)) + "\n"

    def as_csv(self) -> str:
        """Write the table as comma-separated values, rounded as they are shown.

        Text that a spreadsheet would run as a formula gets a leading apostrophe. To compute with
        the numbers, use `to_frame`.

        Returns
        -------
        str
            The rows of the table, and then a line for each fact and note.
        """
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(map(_spreadsheet, self._header))
        for name, *cells in (*self._body, *self._footer):
            writer.writerow(
                [_spreadsheet(name), *(c if _NUMBERS.fullmatch(c) else _spreadsheet(c) for c in cells)]
            )
        writer.writerows(
            [_spreadsheet(text)] for text in (*(f"{a}: {b}" for a, b in self._facts), *self.notes)
        )
        return out.getvalue()

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
