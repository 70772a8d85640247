"""What RTF and Word share: the page, the widths of columns, and where a table may break. Lengths are inches."""

import dataclasses
import math
import unicodedata
from typing import NamedTuple

import numpy as np

from .blocks import Document, Picture, Row, Table

A4 = (8.27, 11.69)
MARGIN = 0.9
FONT = "Times New Roman"
FIXED_FONT = "Courier New"
# In points.
TITLE_SIZE = 16
HEADING_SIZES = {1: 13, 2: 11}
TEXT_SIZE = 10
TABLE_SIZE = 9
NOTE_SIZE = 8

CHARACTER = 0.066  # a little over the width of a digit in a table
PADDING = 0.06  # on each side of a cell
INDENT = 0.12
LONGEST_CELL = 36  # characters, beyond which any cell wraps
WRAPPED = 14  # characters, down to which a column of words may shrink
LONG_HEADING = 8  # characters, from which a bold word needs more room than as many digits
LINE = 0.2  # the height of a row of one line
AROUND_A_TABLE = 3.2  # for its title, column headings and footnotes
MOST_LINES_KEPT = 32  # in a printed HTML page a longer table may break, between its groups of rows
TALLEST_PICTURE = 4.2


class Page(NamedTuple):
    width: float
    height: float

    @classmethod
    def of(cls, document: Document) -> "Page":
        """Choose the page: upright, unless a table's numbers would then wrap."""
        upright = cls(*A4)
        fits = all(sum(_least_widths(table)) <= upright.text_width for table in document.tables)
        return upright if fits else cls(*reversed(A4))

    @property
    def text_width(self) -> float:
        return self.width - 2 * MARGIN


def _width(texts: list[str], most: int) -> float:
    lengths = [sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text) for text in texts]
    return min(max(lengths, default=0), most) * CHARACTER + 2 * PADDING


def _column_texts(table: Table) -> list[list[str]]:
    """Return the lines of each column's cells, without the rows that span."""
    full = [row for row in table.rows if len(row.cells) == len(table.head) - 1]
    stubs = [row.stub for row in table.rows if row.cells]
    return [stubs, *([line for row in full for line in row.cells[column]] for column in range(len(table.head) - 1))]


def _least_widths(table: Table) -> list[float]:
    """Return the columns' least widths, at which words wrap and numbers do not."""
    widths = []
    for column, (head, lines) in enumerate(zip(table.head, _column_texts(table))):
        is_text = column == 0 or any(len(line.split()) > 1 and any(map(str.isalpha, line)) for line in lines)
        words = [word + "  " * (len(word) >= LONG_HEADING) for line in head for word in line.split()]
        widths.append(_width(words + lines, WRAPPED if is_text else LONGEST_CELL))
    widths[0] += INDENT
    return widths


def column_widths(table: Table, page: Page) -> list[float]:
    """Choose the columns' widths, which fill the page.

    Room to spare goes first to the columns that wrap, and then equally to all.
    """
    least = np.array(_least_widths(table))
    spare = page.text_width - least.sum()
    if spare < 0:
        return list(least * page.text_width / least.sum())
    wanted = np.array([_width([*head, *lines], LONGEST_CELL) for head, lines in zip(table.head, _column_texts(table))])
    wanted[0] += INDENT
    lacking = np.maximum(wanted - least, 0)
    if lacking.sum() > spare:
        return list(least + lacking * spare / lacking.sum())
    return list(least + lacking + (spare - lacking.sum()) / len(least))


def _lines(row: Row, widths: list[float]) -> int:
    """Estimate how many lines the row takes."""
    if len(row.cells) < len(widths) - 1:
        return 1
    cells = zip([[row.stub], *row.cells], widths)
    return max(sum(math.ceil(_width([line], len(line) * 2) / width - 1e-9) for line in cell) for cell, width in cells)


def parts(table: Table, page: Page) -> list[Table]:
    """Split a table into parts that each fit a page, so that a word processor need never break one.

    The last has the notes.
    """
    widths = column_widths(table, page)
    room = (page.height - 2 * MARGIN - AROUND_A_TABLE) / LINE
    pieces: list[list[Row]] = [[]]  # that stay whole: a heading and its rows, unless they are too many
    for row in table.rows:
        is_full = row.stub and sum(_lines(one, widths) for one in pieces[-1]) >= room / 2
        if pieces[-1] and pieces[-1][-1].cells and (not row.cells or is_full):
            pieces.append([])
        pieces[-1].append(row)
    pages: list[list[Row]] = [[]]
    for piece in pieces:
        if pages[-1] and sum(_lines(row, widths) for row in pages[-1] + piece) > room:
            headings = [row for row in pages[-1] if not row.cells]
            pages.append(headings[-1:] if piece[0].cells and piece[0].indented else [])
        pages[-1] += piece
    return [
        dataclasses.replace(
            table,
            title=f"{table.title} (continued)" if number > 1 else table.title,
            rows=rows,
            footnotes=table.footnotes if number == len(pages) else ["Continued below."],
        )
        for number, rows in enumerate(pages, 1)
    ]


def is_long(table: Table) -> bool:
    return sum(max(map(len, row.cells), default=1) for row in table.rows) > MOST_LINES_KEPT


def keeps_with_next(table: Table) -> list[bool]:
    """Say whether each row stays on a page with the next.

    A short table stays whole, and a long one breaks only before a heading, if its groups are short.
    """
    if not is_long(table):
        return [True] * len(table.rows)
    keeps = []
    since_break = 0
    for row, following in zip(table.rows, table.rows[1:]):
        since_break += 1
        may_break = bool(row.cells) and (not following.cells or since_break >= MOST_LINES_KEPT // 2)
        keeps.append(not may_break)
        if may_break:
            since_break = 0
    return [*keeps, True]  # the footnotes follow the last


def spans(row: Row, columns: int) -> list[int]:
    """Return how many columns the stub and each cell take."""
    if not row.cells:
        return [columns]
    return [1, columns - 1] if len(row.cells) == 1 else [1] * columns


class Image(NamedTuple):
    png: bytes
    width: float
    height: float

    @classmethod
    def of(cls, picture: Picture, page: Page) -> "Image":
        width, height = picture.figure.get_size_inches()
        tallest = min(max(TALLEST_PICTURE, height * 0.8), page.height - 3 * MARGIN)
        scale = min(1, page.text_width / width, tallest / height)
        return cls(png=picture.png, width=scale * width, height=scale * height)
