"""A table of text, written as text, Markdown, LaTeX, Word or HTML. Whatever a cell holds stays text."""

import html
import io
import os
import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from torchdyad.messages import printable, wrapped
from torchdyad.support.atomic import write_file

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "λ": r"$\lambda$",
    "±": r"$\pm$",
}
_NUMERIC = re.compile(r"[-+<\[\](),.\de \s]*(inf)?")


def _cleaned(cell: object) -> str:
    return re.sub("[\x00-\x1f\x7f-\x9f\ufffe\uffff\ud800-\udfff]", " ", str(cell))


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", text)


@dataclass(frozen=True, repr=False)
class Grid:
    """A table for people. ``frame`` holds its cells; the index is the first column.

    The ``note`` stands below it in every form.
    """

    frame: pd.DataFrame
    note: str = ""

    def _rows(self) -> list[list[str]]:
        rows = [[self.frame.index.name or "", *self.frame.columns], *self.frame.itertuples()]
        return [list(map(_cleaned, row)) for row in rows]

    def __repr__(self) -> str:
        return self.text(printable)

    def text(self, spelt: Callable[[str], str] = str) -> str:
        rows = [list(map(spelt, row)) for row in self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            row[0].ljust(widths[0])
            + "".join(cell.rjust(width + 2) for cell, width in zip(row[1:], widths[1:], strict=True))
            for row in rows
        )
        return "\n".join([*map(str.rstrip, lines), wrapped([spelt(_cleaned(self.note))])]).rstrip()

    def to_markdown(self) -> str:
        header, *rows = (
            [cell if _NUMERIC.fullmatch(cell) else _markdown(cell) for cell in row] for row in self._rows()
        )
        return "".join(
            f"| {' | '.join(row)} |\n" for row in (header, [":--"] + ["--:"] * (len(header) - 1), *rows)
        ) + (f"\n{_markdown(_cleaned(self.note))}\n" if self.note else "")

    def to_latex(self) -> str:
        """A tabular that needs the package booktabs."""

        def escaped(cell: str) -> str:
            if cell and re.search(r"\d|inf", cell) and _NUMERIC.fullmatch(cell):
                return (
                    "$"
                    + re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", cell.replace("inf", r"\infty"))
                    .replace(",", "{,}")
                    .replace(" ", r"\ ")
                    + "$"
                )
            return "".join(_LATEX.get(character, character) for character in cell).replace("--", "-{}-")

        header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in self._rows())
        columns = "l" + "r" * self.frame.shape[1]
        width = max(60, len(self.text().partition("\n")[0]))
        note = [
            rf"\multicolumn{{{len(columns)}}}{{l}}{{\footnotesize {escaped(line)}}} \\"
            for line in textwrap.wrap(_cleaned(self.note), min(width, 90), break_on_hyphens=False)
        ]
        return "\n".join(
            [
                rf"\begin{{tabular}}{{{columns}}}",
                r"\toprule",
                header,
                r"\midrule",
                *rows,
                r"\bottomrule",
                *note,
                r"\end{tabular}",
                "",
            ]
        )

    def to_word(self, file: str | os.PathLike) -> None:
        """Write a Word document that holds the table."""
        write_file(file, self.word())

    def word(self) -> bytes:
        import docx
        from docx.enum.text import WD_ALIGN_PARAGRAPH

        document = docx.Document()
        rows = self._rows()
        document.core_properties.author = document.core_properties.comments = ""
        table = document.add_table(0, len(rows[0]), "Light List")
        for row in rows:
            for k, (cell, text) in enumerate(zip(table.add_row().cells, row, strict=True)):
                cell.paragraphs[0].add_run(text).bold = row is rows[0]
                cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.RIGHT if k else None
        document.add_paragraph(_cleaned(self.note))
        document.save(buffer := io.BytesIO())
        return buffer.getvalue()

    def _repr_html_(self) -> str:
        header, *rows = ([html.escape(cell) for cell in row] for row in self._rows())
        top = "".join(f"<th>{cell}</th>" for cell in header)
        body = "".join(
            f'<tr><th style="text-align:left">{name}</th><td>{"</td><td>".join(cells)}</td></tr>'
            for name, *cells in rows
        )
        note = f'<caption style="caption-side:bottom;text-align:left">{html.escape(self.note)}</caption>'
        content = f"{note * bool(self.note)}<thead><tr>{top}</tr></thead><tbody>{body}</tbody>"
        # The two classes keep a notebook's MathJax away from dollar signs.
        return f'<table class="tex2jax_ignore mathjax_ignore">{content}</table>'
