"""A report as one HTML file that needs nothing else."""

import base64
import io

import jinja2

from . import paper
from .blocks import Document, Picture, printable


def _source(picture: Picture) -> str:
    """Embed a figure as an image, so that nothing in a label can reach the page."""
    buffer = io.BytesIO()
    picture.figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def render(document: Document) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxpmm.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["text"] = printable
    page = paper.Page.of(document)
    return environment.get_template("report.html").render(
        title=document.title,
        blocks=[(type(block).__name__, block) for block in document.blocks],
        is_landscape=page.width > page.height,
        source=_source,
        paper=paper,
    )
