"""From drawn regressions to imputations, and to a file and back."""

import dataclasses

import numpy as np

from ..data.trial import Trial
from ..errors import SpecificationError
from ..imputation.draws import Draws, Stored, check_undamaged
from ..imputation.handlings import StrategyLike
from ..imputation.imputations import Imputations
from ..imputation.listing import Listing, decide
from ..imputation.methods import Method, seed_note
from ..imputation.strategies import MAR
from ..kernels.sequential import Regressions
from ..text.notes import Note, combined
from .cells import index_cells
from .design import SequentialDesign
from .donors import assumption_of
from .family import Family, Filled
from .fitting import Drawn
from .layout import Layout, Task


def listing_of(draws: Draws[Method, SequentialDesign, Drawn], strategy: StrategyLike) -> Listing:
    """Make the listing, with each imputed outcome's assumption from the regression that imputes it. Gaps are MAR."""
    assumed = np.full(draws.trial.y.shape, "MAR", object)
    for task in draws.design.tasks:
        assumed[draws.design.layout.order[task.recipients], task.visit] = task.assumption or assumption_of(task.rule)
    return dataclasses.replace(decide(draws.trial, strategy), assumed=assumed)


def refuse_strategy(trial: Trial, strategy: StrategyLike, reason: str) -> None:
    """Refuse any strategy but MAR, for a method that has its own assumption. `reason` says so."""
    if not decide(trial, strategy).following(MAR).all():
        fix = "Set the strategy to MAR"
        if strategy is None:
            fix = "The events table gives strategies: pass strategy='MAR' to set them aside"
        raise SpecificationError(f"{reason} {fix}, or use method=Bayes().")


def describe_method(short: str, m: int, filled: Filled, seed: int) -> Note:
    """Describe how the gaps and the regressions' parameters were drawn."""
    return combined(
        filled.words,
        Note(prose=f"Each of {m:,} imputations used its own draw of the regressions' parameters."),
        seed_note(seed),
        short=short,
    )


def imputations_of(
    family: Family,
    draws: Draws[Method, SequentialDesign, Drawn],
    seed: int,
    listing: Listing,
    assumption: str,
    kind: type[Imputations] = Imputations,
) -> Imputations:
    design = draws.design
    layout = design.layout
    cells = index_cells(layout, design.tasks, design.regressions)
    imputer, workspace = family.imputer(layout, cells, design.regressions)
    rows, visits = np.nonzero(np.isnan(layout.y))
    return kind(
        draws=draws,
        seed=seed,
        imputer=imputer,
        rows=layout.order[rows],
        visits=visits,
        centre=np.full(len(rows), layout.coding.centre),
        scale=layout.coding.scale,
        floats=workspace,
        assumptions={"Assumption": assumption},
        decided=listing,
    )


def stored_draws(draws: Draws[Method, SequentialDesign, Drawn]) -> Stored:
    regressions = draws.design.regressions
    design = {
        "order": draws.design.layout.order,
        "regressions": None if regressions is None else regressions._asdict(),
    }
    return Stored(method=draws.method, design=design, parameters=draws.parameters._asdict())


def restored(layout: Layout, tasks: list[Task], stored: Stored) -> tuple[SequentialDesign, Drawn]:
    """Undo `stored_draws`. The layout has the saved order."""
    saved = stored.design["regressions"]
    regressions = None if saved is None else Regressions(**saved)
    drawn = Drawn(**stored.parameters)
    check_undamaged(drawn.coef, drawn.sd, drawn.estimate)
    return SequentialDesign(layout=layout, tasks=tasks, regressions=regressions), drawn
