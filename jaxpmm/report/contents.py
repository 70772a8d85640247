"""What a report says, in order. Every format renders this one description."""

import collections
import dataclasses
import datetime
import importlib
import platform
from collections.abc import Iterator, Sequence

from ..errors import quiet, warn
from ..plan.findings import Findings
from ..plan.step import TippingStep
from ..plots.fonts import font_warning
from ..text.phrases import sentence_case
from .blocks import Block, Document, Heading, Paragraph, Picture, Row, Statistic, Table, Verbatim
from .data_tables import data_tables
from .figures import CaptionedFigure, figures
from .methods import methods
from .result_tables import ResultView, family_table, precision_table, result_table, summary_table
from .rounding import Decimals, fixed
from .tipping_table import TippingView, grid_table, sliders
from .tipping_words import tipping_paragraphs

NO_PLOTS = "There are no plots, because the analysis fails in part of their range."
PARAMETERS_SHOWN = 12
DIAGNOSTICS = {"rhat": ("R-hat", 3), "ess": ("ESS", 0)}  # each column's heading and decimals
MODULES = {"html": "page", "rtf": "rtf", "docx": "word", "ard": "ard"}  # each is loaded only if it is wanted
WITH_BITMAPS = {"rtf", "docx"}  # the page's pictures keep their text as text, so there the reader's fonts count


def document_of(study: Findings, pictures: bool = True) -> Document:
    study = study.finished()
    with quiet():  # the analyses have given their warnings
        drawn = figures(study) if pictures else None
        blocks = list(_blocks(study, drawn))
    counts: collections.Counter[type] = collections.Counter()
    for position, block in enumerate(blocks):
        if isinstance(block, Table | Picture):
            counts[type(block)] += 1
            blocks[position] = dataclasses.replace(block, number=counts[type(block)])
    of_fonts = [message for picture in drawn or [] if (message := font_warning(picture.figure))]
    return Document(title=study.title, blocks=blocks, partial=study.partial, picture_warnings=of_fonts)


def _blocks(study: Findings, drawn: list[CaptionedFigure] | None) -> Iterator[Block]:
    decimals = Decimals()
    analyses = ResultView.each(study, decimals)
    if study.partial:
        yield Paragraph(study.partial, is_warning=True)
    yield from (Paragraph(why, lead="Not finished.", is_warning=True) for why in study.unfinished.values())
    yield from (Paragraph(warning, lead="Warning.", is_warning=True) for warning in study.warnings)

    if analyses:
        yield Heading("Summary")
        yield summary_table(analyses, study.plan.primary)
        yield from (family_table(name, analyses, study) for name in study.multiplicity)
        yield from _pictures(drawn, "forest")

        yield Heading("Results")
        yield from (result_table(shown, study) for shown in analyses.values())
    yield from _pictures(drawn, "survival")

    if study.tipping:
        yield Heading("Tipping points")
    for step in study.plan.steps:
        if isinstance(step, TippingStep):
            yield from _tipping(TippingView.of(step, study, decimals), study, drawn)

    yield Heading("Intercurrent events and missing data")
    yield from data_tables(study)
    yield from _pictures(drawn, "profiles")

    yield from _methods(study)
    if diagnostics := [*filter(None, [precision_table(analyses)]), *_sampler_tables(study)]:
        yield Heading("Diagnostics")
        yield from diagnostics
    yield from _record(study)


def _tipping(shown: TippingView, study: Findings, drawn: list[CaptionedFigure] | None) -> Iterator[Block]:
    name = shown.step.name
    yield Heading(name, level=2)
    yield from map(Paragraph, tipping_paragraphs(study, name))
    yield grid_table(shown, study)
    if (smooth := shown.tipping.smooth) is not None:
        yield Paragraph(
            "The tipping points and the table are those of the analysis itself. The plots, and the HTML report's "
            f"sliders, use a smooth surface, whose largest measured error is {smooth.error:.2g} standard errors."
        )
    if (form := sliders(shown)) is not None:
        yield form
    if drawn is not None:
        own = [figure for figure in drawn if figure.name == name]
        yield from _pictures(own, "tipping")
        if not own:
            yield Paragraph(NO_PLOTS)


def _pictures(drawn: list[CaptionedFigure] | None, *kinds: str) -> list[Picture]:
    return [Picture(figure=one.figure, title=sentence_case(one.caption)) for one in drawn or [] if one.kind in kinds]


def _methods(study: Findings) -> Iterator[Block]:
    written = methods(study)
    yield Heading("Methods")
    for heading, paragraphs in written.sections:
        yield Heading(heading, level=2)
        yield from map(Paragraph, paragraphs)
    if written.references:
        yield Heading("References", level=2)
        yield from map(Paragraph, written.references)


def _sampler_tables(study: Findings) -> Iterator[Table]:
    # Draws that share their parameters are one fit, though each estimand has its own copy of the rest.
    users: dict[int, list[str]] = {}
    for name, imputed in study.imputations.items():
        users.setdefault(id(imputed.draws.parameters), []).append(name)
    for names in users.values():
        diagnostics = study.imputations[names[0]].draws.diagnostics
        if diagnostics is None:
            continue
        worst = diagnostics.nsmallest(PARAMETERS_SHOWN, "ess").to_dict("records")
        yield Table(
            title="Convergence of the sampler: the parameters with the smallest ESS",
            subtitles=[f"Analyses: {'; '.join(names)}"],
            head=[["Parameter"], *([heading] for heading, _ in DIAGNOSTICS.values())],
            rows=[
                Row(str(row["parameter"]), [[fixed(row[key], decimals)] for key, (_, decimals) in DIAGNOSTICS.items()])
                for row in worst
            ],
            footnotes=["ESS, effective sample size. R-hat is near 1 when the chains agree."],
            statistics=[
                Statistic(
                    context="sampler",
                    analysis=names[0],
                    variable=row["parameter"],
                    name=key,
                    label=label,
                    value=row[key],
                )
                for row in worst
                for key, (label, _) in DIAGNOSTICS.items()
            ],
        )


def _record(study: Findings) -> Iterator[Block]:
    """Return what it takes to run the study again."""
    notes = {name: result.notes for name, result in study.results.items()}
    notes |= {name: tipping.surface.notes for name, tipping in study.tipping.items()}
    yield Heading("Record")
    for heading in ("Data", "Run"):
        users: dict[str, list[str]] = {}
        for name, own in notes.items():
            if heading in own:
                users.setdefault(own[heading], []).append(name)
        for text, names in users.items():
            whose = "" if len(names) == len(notes) else f" ({'; '.join(names)})"
            yield Paragraph(f"{text}.", lead=f"{heading}{whose}:")
    yield from (Paragraph(digest, lead=f"SHA-256 of {name}:") for name, digest in study.plan.hashes.items())
    now = datetime.datetime.now(datetime.UTC)
    yield Paragraph(f"{now:%Y-%m-%d %H:%M} UTC, with Python {platform.python_version()}.", lead="Written:")
    yield Heading("The plan", level=2)
    yield Verbatim(study.plan.text)


def rendered(study: Findings, formats: Sequence[str]) -> Iterator[tuple[str, str | bytes]]:
    """Render each format in turn, so that those which are done outlast a failure."""
    document = document_of(study, pictures=list(formats) != ["ard"])
    if WITH_BITMAPS.intersection(formats):
        for message in dict.fromkeys(document.picture_warnings):
            warn(f"In the figures of the RTF or Word report: {message}")
    for name in formats:
        yield name, importlib.import_module(f".{MODULES[name]}", __package__).render(document)
