"""A table of text, written as text, Markdown, LaTeX, Word or HTML. Whatever a cell holds stays text."""

import html
import io
import os
import re
from dataclasses import dataclass

import pandas as pd

from torchdyad.atomic import write_file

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
}
_NUMERIC = re.compile(r"[-+<\[\](),.\de \s]*(inf)?")


@dataclass(frozen=True, repr=False)
class Grid:
    """A table for people. ``frame`` holds its cells; the index is the first column."""

    frame: pd.DataFrame

    def _rows(self) -> list[list[str]]:
        rows = [[self.frame.index.name or "", *self.frame.columns], *self.frame.itertuples()]
        return [[re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(cell)) for cell in row] for row in rows]

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            row[0].ljust(widths[0])
            + "".join(cell.rjust(width + 2) for cell, width in zip(row[1:], widths[1:], strict=True))
            for row in rows
        )
        return "\n".join(line.rstrip() for line in lines)

    def to_markdown(self) -> str:
        header, *rows = (
            [
                cell if _NUMERIC.fullmatch(cell) else re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", cell)
                for cell in row
            ]
            for row in self._rows()
        )
        return "".join(
            f"| {' | '.join(row)} |\n" for row in (header, [":--"] + ["--:"] * (len(header) - 1), *rows)
        )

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
        return "\n".join(
            [
                rf"\begin{{tabular}}{{{columns}}}",
                r"\toprule",
                header,
                r"\midrule",
                *rows,
                r"\bottomrule",
                r"\end{tabular}",
                "",
            ]
        )

    def to_word(self, file: str | os.PathLike) -> None:
        """Write a Word document that holds the table."""
        write_file(file, self.word())

    def word(self, note: str = "") -> bytes:
        import docx
        from docx.enum.text import WD_ALIGN_PARAGRAPH

        document, rows = docx.Document(), self._rows()
        document.core_properties.author = document.core_properties.comments = ""
        table = document.add_table(0, len(rows[0]), "Light List")
        for row in rows:
            for k, (cell, text) in enumerate(zip(table.add_row().cells, row, strict=True)):
                cell.paragraphs[0].add_run(re.sub("[\ufffe\uffff\ud800-\udfff]", " ", text)).bold = (
                    row is rows[0]
                )
                cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.RIGHT if k else None
        document.add_paragraph(note)
        document.save(buffer := io.BytesIO())
        return buffer.getvalue()

    def _repr_html_(self) -> str:
        header, *rows = ([html.escape(cell) for cell in row] for row in self._rows())
        top = "".join(f"<th>{cell}</th>" for cell in header)
        body = "".join(
            f'<tr><th style="text-align:left">{name}</th><td>{"</td><td>".join(cells)}</td></tr>'
            for name, *cells in rows
        )
        # The two classes keep a notebook's MathJax away from dollar signs.
        return (
            '<table class="tex2jax_ignore '
            f'mathjax_ignore"><thead><tr>{top}</tr></thead><tbody>{body}</tbody></table>'
        )
