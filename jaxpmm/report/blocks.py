"""The parts of a report. They hold plain text, and each format's module lays them out."""

import functools
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from matplotlib.figure import Figure

from ..core.aliases import Label
from ..errors import plain

PICTURE_DPI = 170
NOT_IN_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")  # besides the control characters


class Statistic(NamedTuple):
    """One unrounded number. Its groups are pairs of a column's name and a value, as the data spell them."""

    context: str
    variable: Label
    name: str
    label: str
    value: float
    level: Label = None
    analysis: str | None = None
    arm: tuple[Label, Label] | None = None
    visit: tuple[Label, Label] | None = None
    others: tuple[tuple[Label, Label], ...] = ()


class Row(NamedTuple):
    """A row with no cells is a heading for those below it. One cell, where there are more columns, spans them."""

    stub: str
    cells: Sequence[Sequence[str]] = ()  # each cell's lines
    indented: bool = False


@dataclass(frozen=True, kw_only=True)
class Table:
    title: str
    subtitles: Sequence[str] = ()
    head: Sequence[Sequence[str]]  # each column's lines, the stub's first
    spanner: str = ""  # over all the columns but the stub
    rows: Sequence[Row]
    footnotes: Sequence[str] = ()
    statistics: Sequence[Statistic] = ()
    number: int = 0  # which the document gives it

    @property
    def caption(self) -> str:
        return f"Table {self.number}. {self.title}"


@dataclass(frozen=True, kw_only=True)
class Picture:
    figure: Figure
    title: str
    number: int = 0

    @property
    def caption(self) -> str:
        return f"Figure {self.number}. {self.title}"

    @functools.cached_property
    def png(self) -> bytes:
        content = io.BytesIO()
        self.figure.savefig(content, format="png", dpi=PICTURE_DPI)
        return content.getvalue()


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 1


@dataclass(frozen=True)
class Paragraph:
    text: str
    lead: str = ""  # in bold, before the text
    is_warning: bool = False


@dataclass(frozen=True)
class Verbatim:
    text: str


@dataclass(frozen=True, kw_only=True)
class Sliders:
    """Only the HTML page has them."""

    surface: object  # what templates/explorer.js reads
    measure: str
    axes: Sequence[Mapping[str, object]]


Block: TypeAlias = Heading | Paragraph | Table | Picture | Verbatim | Sliders


@dataclass(frozen=True, kw_only=True)
class Document:
    title: str
    blocks: list[Block]
    partial: str = ""  # what is lacking, if some sections of the plan did not finish
    picture_warnings: list[str] = field(default_factory=list)  # such as of a script that no installed font has

    @property
    def tables(self) -> list[Table]:
        return [block for block in self.blocks if isinstance(block, Table)]


def printable(text: object) -> str:
    """What cannot be printed is spelled out, as in \\x01."""
    return NOT_IN_XML.sub(lambda match: ascii(match[0]).strip("'"), plain(text))
