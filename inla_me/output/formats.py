"""A table of text, with its notes, as Markdown, LaTeX, HTML or a Word document."""

import html
import io
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from textwrap import wrap

import pandas as pd

from inla_me.errors import InputError, suggest
from inla_me.output.files import csv_bytes

FORMATS = ("frame", "markdown", "latex", "html", "docx")

SUFFIXES = {".csv": "frame", ".md": "markdown", ".tex": "latex", ".html": "html", ".docx": "docx"}
_GREEK = {
    letter: f"$\\{name.lower() if letter.islower() else name.title()}$"
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
    for name in [unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")]
}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", '"': "''", "`": "{`}"},
    **{"≤": r"$\le$", "≥": r"$\ge$", "≠": r"$\ne$", "≈": r"$\approx$", "×": r"$\times$", "−": "$-$"},
    **{digit: f"$_{at}$" for at, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **_GREEK,
}
_LATEX_LINE = 72  # the characters that fit across a page of the article class
_LATEX_WORDS = 42  # of those, the most that the columns of words take
_GAP = 3  # between columns
_NARROWER = 0.85  # numbers and their brackets, against letters
_MARKDOWN = re.compile(r"[\\`*_\[\]<>|&$~]")
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_SCHEMAS = "http://schemas.openxmlformats.org"
_WORD_PACKAGE = {
    "[Content_Types].xml": f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
    '<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
    '<Default Extension="xml" ContentType="application/xml"/><Override PartName="/word/document.xml" '
    'ContentType="application/vnd.openxmlformats-officedocument.wordprocessingml.document.main+xml"/></Types>',
    "_rels/.rels": f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships"><Relationship Id="rId1" '
    f'Type="{_SCHEMAS}/officeDocument/2006/relationships/officeDocument" Target="word/document.xml"/></Relationships>',
}
# In twentieths of a point: an A4 page, its margins, and a character.
_PAGE, _MARGIN, _CHARACTER = (11906, 16838), 1300, 88
_WORD_FONT = '<w:rFonts w:ascii="Times New Roman" w:hAnsi="Times New Roman"/>'


@dataclass(frozen=True)
class TextTable:
    cells: pd.DataFrame
    notes: Sequence[str] = ()
    numbers_from: int = 2  # the first column that holds numbers
    frame: pd.DataFrame | None = None  # a frame has no place for notes, so its cells may have to say more

    @property
    def rows(self) -> list[list[str]]:
        return [[" ".join(cell.split()) for cell in row] for row in (self.cells.columns, *self.cells.to_numpy())]

    @property
    def note(self) -> str:
        return " ".join(" ".join(self.notes).split())


def chosen_format(name: str, path: Path | None = None) -> str:
    """A file's suffix decides, if no format was asked for."""
    if name not in FORMATS:
        raise InputError(f"There is no format {name!r}. {suggest(name, FORMATS)}")
    if path is None or name != "frame":
        return name
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path} does not say which format to write. End it in one of {', '.join(SUFFIXES)}.")
    return SUFFIXES[path.suffix.lower()]


def formatted(table: TextTable, name: str) -> pd.DataFrame | str | bytes:
    if name == "frame":
        return table.cells if table.frame is None else table.frame
    return {"markdown": _markdown, "latex": _latex, "html": _html, "docx": _word}[name](table)


def file_bytes(made: pd.DataFrame | str | bytes) -> bytes:
    if isinstance(made, str):
        return made.encode(errors="replace")
    return made if isinstance(made, bytes) else csv_bytes(made)


def _markdown(table: TextTable) -> str:
    def escaped(text: str) -> str:
        return _MARKDOWN.sub(r"\\\g<0>", text)

    rows = [list(map(escaped, row)) for row in table.rows]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in rows)
    return f"{lines}\n{escaped(table.note)}\n" if table.note else lines


def _widths(table: TextTable) -> list[int]:
    """In characters, if headings break between their words."""
    return [max(1, *map(len, head.split() or [""]), *map(len, cells)) for head, *cells in zip(*table.rows, strict=True)]


def _latex(table: TextTable) -> str:
    """It needs the booktabs package. Headings wrap, and so do the columns of words if the page is too narrow."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in text)

    (head, *body), first, widths = table.rows, table.numbers_from, _widths(table)
    room = min(_LATEX_WORDS, _LATEX_LINE - _NARROWER * sum(widths[first:]) - _GAP * len(widths))
    while sum(widths[:first]) > room and max(widths[:first]) > 12:
        widths[widths.index(max(widths[:first]))] -= 1
    sides = "l" * first + "r" * (len(head) - first)

    def stacked(text: str, at: int, anchor: str) -> str:
        lines = [escaped(line) for line in wrap(text, widths[at], break_long_words=False, break_on_hyphens=False)]
        if len(lines) < 2:
            return "".join(lines)
        return rf"\begin{{tabular}}[{anchor}]{{@{{}}{sides[at]}@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"

    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule"]
    lines += [" & ".join(stacked(cell, at, "b") for at, cell in enumerate(head)) + r" \\", r"\midrule"]
    for row in body:
        words = [stacked(cell, at, "t") for at, cell in enumerate(row[:first])]
        numbers = [re.sub(r"(?<![e$])-", "$-$", escaped(cell)) for cell in row[first:]]
        lines.append(" & ".join([*words, *numbers]) + r" \\")
    lines.append(r"\bottomrule")
    for line in wrap(table.note, max(60, sum(widths) + _GAP * len(widths))):
        lines.append(rf"\multicolumn{{{len(head)}}}{{l}}{{\footnotesize {escaped(line)}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _html(table: TextTable) -> str:
    """Characters beyond ASCII are references, so it needs no page around it to declare an encoding."""
    lines = ['<table style="border-collapse: collapse; border-top: 1px solid; border-bottom: 1px solid">']
    for number, row in enumerate(table.rows):
        tag, rule = ("td", "") if number else ("th", "; border-bottom: 1px solid")
        cells = (
            f'<{tag} style="padding: 2px 8px; text-align: {"left" if at < table.numbers_from else "right"}{rule}">'
            f"{html.escape(cell)}</{tag}>"
            for at, cell in enumerate(row)
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    lines += ["</table>", f"<p><small>{html.escape(table.note)}</small></p>", ""]
    return "\n".join(lines).encode("ascii", "xmlcharrefreplace").decode()


def _word(table: TextTable) -> bytes:
    """The least that Office Open XML asks for. A library would bring lxml into every install."""

    def paragraph(text: str, side: str = "left", style: str = '<w:sz w:val="20"/>') -> str:
        content = html.escape(_NOT_IN_XML.sub("", text))
        layout = f'<w:pPr><w:spacing w:before="40" w:after="40"/><w:jc w:val="{side}"/></w:pPr>'
        return f"<w:p>{layout}<w:r><w:rPr>{_WORD_FONT}{style}</w:rPr><w:t>{content}</w:t></w:r></w:p>"

    def rule(edge: str) -> str:
        return f'<w:{edge} w:val="single" w:sz="6" w:space="0" w:color="000000"/>'

    shares = [min(width, 30) + _GAP for width in _widths(table)]
    is_wide = _CHARACTER * sum(shares) > 1.15 * (_PAGE[0] - 2 * _MARGIN)
    across, down = _PAGE[::-1] if is_wide else _PAGE
    widths, rows = [(across - 2 * _MARGIN) * share // sum(shares) for share in shares], []
    for number, row in enumerate(table.rows):
        border = "" if number else f"<w:tcBorders>{rule('bottom')}</w:tcBorders>"
        style = ("" if number else "<w:b/>") + '<w:sz w:val="20"/>'
        cells = (
            f'<w:tc><w:tcPr><w:tcW w:w="{width}" w:type="dxa"/>{border}</w:tcPr>'
            f"{paragraph(cell, 'left' if at < table.numbers_from else 'right', style)}</w:tc>"
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        rows.append(f"<w:tr>{'' if number else '<w:trPr><w:tblHeader/></w:trPr>'}{''.join(cells)}</w:tr>")
    grid = "".join(f'<w:gridCol w:w="{width}"/>' for width in widths)
    note = paragraph(table.note, style='<w:sz w:val="16"/>')
    margins = " ".join(f'w:{edge}="{_MARGIN}"' for edge in ("top", "right", "bottom", "left"))
    page = (
        f'<w:sectPr><w:pgSz w:w="{across}" w:h="{down}" w:orient="{"landscape" if is_wide else "portrait"}"/>'
        f'<w:pgMar {margins} w:header="0" w:footer="0" w:gutter="0"/></w:sectPr>'
    )
    document = (
        f'<w:document xmlns:w="{_SCHEMAS}/wordprocessingml/2006/main"><w:body><w:tbl><w:tblPr>'
        f'<w:tblW w:w="{sum(widths)}" w:type="dxa"/><w:tblBorders>{rule("top")}{rule("bottom")}</w:tblBorders>'
        f"</w:tblPr><w:tblGrid>{grid}</w:tblGrid>{''.join(rows)}</w:tbl>{note}{page}</w:body></w:document>"
    )
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as package:
        for name, content in (_WORD_PACKAGE | {"word/document.xml": document}).items():
            # With no date, the same table gives the same bytes.
            package.writestr(zipfile.ZipInfo(name), f'<?xml version="1.0" encoding="UTF-8"?>\n{content}')
    return buffer.getvalue()
