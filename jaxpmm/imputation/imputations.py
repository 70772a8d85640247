"""Imputations, made a chunk at a time whenever an analysis asks for them. The same seed makes the same ones."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, PyTree

from ..core import limits
from ..core.aliases import FilePath, Label, Notes
from ..data.covariates import long_frame
from ..data.trial import Trial
from ..errors import FitError
from ..files.completed import TextValues, write_completed
from ..models.normal.gaps import reached
from ..runtime.padding import bucket
from ..runtime.placement import Placement, gather, place
from ..runtime.resident import evaluate, take_rows, usable
from ..runtime.seeds import keys
from ..text.display import Printable
from ..text.notes import plain_notes
from .deltas import cell_table
from .draws import Draws, needs_completed_data
from .frames import ADDED_COLUMNS, stack
from .imputer import DrawnBaselines, Imputer, impute_chunk
from .listing import Listing, decide
from .moves import FLOAT_BYTES, DeltaLike, Moves, resolve
from .outcomes import Outcome

Output = TypeVar("Output")


@dataclass(frozen=True, eq=False, repr=False)
class Imputations(Printable):
    """The completed data sets from `impute`. A cell is one missing outcome.

    No imputed value is held. Most users need only `listing`, `to_frame`, `frames`, `write`, `means` and `shifts`.
    The other methods serve the analyses.

    Attributes:
        draws: The fitted imputation model.
        seed: The seed of the imputations.
        imputer: The compiled code that makes the cells, as (value - centre) / scale.
        rows: The position of each cell's subject.
        visits: The position of each cell's visit.
        centre: Each cell's centre.
        scale: The scale of all the cells.
        floats: The working memory of one imputation, in floating-point numbers.
        assumptions: What is assumed of the missing outcomes, in words, by heading.
        drawn_baselines: The missing baselines that the imputer makes after the cells, or None if there are none.
        decided: What happens to each subject at each visit. `impute` fills it in for a method that does not.
    """

    draws: Draws
    seed: int
    imputer: Imputer
    rows: Int[np.ndarray, " cells"]
    visits: Int[np.ndarray, " cells"]
    centre: Float[np.ndarray, " cells"]
    scale: float
    floats: int
    assumptions: Notes
    drawn_baselines: DrawnBaselines | None = None
    decided: Listing | None = None

    @property
    def trial(self) -> Trial:
        """The trial that is completed."""
        return self.draws.trial

    @functools.cached_property
    def decisions(self) -> Listing:
        """The arrays behind `listing`, which the analyses and the report read."""
        return self.decided or decide(self.trial, self.draws.strategy)

    @functools.cached_property
    def outcome(self) -> Outcome:
        """The kind of outcome, which says what the imputed values stand for."""
        return self.draws.method.outcome(self.trial)

    @property
    def levels(self) -> list[Label] | None:
        """The levels of a categorical outcome, whose imputed values are then codes; otherwise None."""
        return self.outcome.categories or None

    @property
    def scores(self) -> np.ndarray | None:
        """The number that each code stands for, where numbers were imputed as categories; otherwise None."""
        return self.outcome.scores

    @property
    def count(self) -> int:
        """The size of the batch, resamples included."""
        return self.draws.size * self.draws.method.repeats

    @property
    def m(self) -> int:
        """The number of completed data sets. At M = infinity there are none, and this is 0."""
        if self.draws.method.integrates:
            return 0
        return self.count if self.draws.method.random else 1

    @property
    def cells(self) -> int:
        """The number of cells, with any drawn baselines and padding."""
        return bucket(len(self.cell_visits))

    @property
    def cell_visits(self) -> np.ndarray:
        """The position of each cell's visit, and then -1 for each drawn baseline."""
        drawn = 0 if self.drawn_baselines is None else len(self.drawn_baselines.rows)
        return np.append(self.visits, np.full(drawn, -1))

    @property
    def notes(self) -> Notes:
        """The assumptions, the method and the model, in words."""
        return plain_notes({**self.assumptions, **self.draws.notes})

    @property
    def where(self) -> Placement:
        """Another name for `placement`."""
        return self.placement

    @property
    def placement(self) -> Placement:
        """The devices and the precision that the imputations are made with."""
        # Differences between resamples are too small for float32, and so are the limit's sums of squares.
        placement = place(exact=self.draws.weights is not None or self.draws.method.integrates)
        return placement.at_most(1) if self.imputer.foreign else placement  # see kernels/lapack.py

    @functools.cached_property
    def bits(self) -> np.ndarray:
        """The random key of each imputation."""
        return keys(self.seed, "imputation", self.count)

    def means(self, delta: DeltaLike = None) -> np.ndarray:
        """Average the outcomes over the completed data sets.

        Args:
            delta: Changes to the imputed values.

        Returns:
            An array of subjects by visits.
        """
        if self.draws.method.integrates:
            return self._means_in_limit(resolve(self, delta))
        total = np.zeros(self.trial.y.shape)
        for _, y in self.completed(resolve(self, delta), self.m):
            total += self.outcome.numbers(y)
        return total / self.m

    def _means_in_limit(self, moves: Moves) -> np.ndarray:
        """Average the conditional means, which the imputer makes, over the weighted draws."""
        size = self.chunk()
        chunks = self.placement.results(self._stream(moves, size), self.count, size, "Integrating")
        cells = np.average(gather(chunks, self.count), axis=0, weights=self.draws.parameters.weight)
        y, _ = self.grid()
        y[self.rows, self.visits] += self.scale * cells[: len(self.rows)]
        return np.where(self.trial.failures, np.nan, y)

    def to_frame(self, delta: DeltaLike = None, monotone: bool = False) -> pd.DataFrame:
        """Stack the completed data sets in one long table.

        Args:
            delta: Changes to the imputed values.
            monotone: Whether to fill only the intermittent gaps.

        Returns:
            The user's columns, with `imputation` (from 1) and the flag `imputed`.
        """
        columns = self.trial.table.shape[1] + ADDED_COLUMNS
        size = FLOAT_BYTES * self.m * self.trial.y.size * columns
        limits.check_held(size, f"{self.m:,} completed data sets", "Take them in parts with frames(), or use write().")
        return pd.concat(self.frames(delta, monotone=monotone), ignore_index=True)

    def frames(self, delta: DeltaLike = None, rows: int = 500_000, monotone: bool = False) -> Iterator[pd.DataFrame]:
        """Give `to_frame` a part at a time.

        Args:
            delta: Changes to the imputed values.
            rows: About how many rows a part has.
            monotone: Whether to fill only the intermittent gaps.

        Returns:
            An iterator of tables, each of whole data sets.
        """
        template = long_frame(self.trial)
        stays_missing = ~reached(self.trial.observed) & monotone
        waiting = []
        for number, y in self.completed(resolve(self, delta), self.m):
            waiting.append(np.where(stays_missing, np.nan, y))
            if len(waiting) * y.size >= rows or number == self.m - 1:
                yield self.frame(template, number + 1 - len(waiting), np.stack(waiting))
                waiting = []

    def write(self, path: FilePath, delta: DeltaLike = None, overwrite: bool = False) -> None:
        """Write `to_frame` to a file, a part at a time.

        Args:
            path: A .csv, .parquet or .xpt file.
            delta: Changes to the imputed values.
            overwrite: Whether to replace a file that exists.
        """
        text = TextValues(table=self.trial.table, subject=self.trial.roles.subject, levels=self.outcome.categories)
        write_completed(self.frames(delta), text, path, overwrite)

    def listing(self, delta: DeltaLike = None) -> pd.DataFrame:
        """List what happens to each subject at each visit.

        Args:
            delta: Changes to the imputed values.

        Returns:
            A row for each subject and visit (for each subject, with counts and times), under the trial's own column
            names. `source` is "observed", "imputed", "composite" or "missing". `set_aside` marks an observed outcome
            that is not analysed. `event` is the reason for the event that set it aside, or else that decides the row.
            `strategy` names what an imputed value is imputed under. `shift` is the sum of the deltas' shifts, averaged
            over the imputations, before any carries into later visits or is cut at a bound. If a delta multiplies,
            there is a column `scale` too.

        Example:
            >>> listing = pmm.impute(pmm.fit(pmm.example_trial()), "J2R").listing(pmm.Delta(2, arm="Active"))
            >>> imputed = listing[listing.source == "imputed"]
            >>> sorted(imputed.strategy.unique()), sorted(imputed["shift"].unique().tolist())
            (['J2R', 'MAR'], [0.0, 2.0])
        """
        moves = resolve(self, delta)
        amounts = np.ones(len(moves.deltas))
        if moves.amounts is not None:  # the deltas that vary come last
            amounts[1 - moves.amounts.shape[1] :] = moves.amounts[:, 1:].mean(axis=0)
        shift = np.zeros(self.trial.y.shape)
        scale = np.ones(self.trial.y.shape)
        for one, amount in zip(moves.deltas, amounts):
            cells = one.reach(self.trial)
            shift[cells.rows, cells.visits] += amount * cells.shift
            scale[cells.rows, cells.visits] *= 1 + amount * (one.scale - 1)
        table = self.decisions.to_frame().assign(shift=shift.ravel())
        return table if (scale == 1).all() else table.assign(scale=scale.ravel())

    def shifts(self, delta: DeltaLike) -> pd.DataFrame:
        """List which cell gets which shift.

        Args:
            delta: Changes to the imputed values.

        Returns:
            A row for each delta and cell that it reaches.
        """
        return cell_table(self.trial, resolve(self, delta).deltas)

    def layout(self) -> tuple[str, pd.DataFrame, Notes]:
        trial = self.trial
        counts = [trial.imputable[trial.arm == arm].sum(axis=0) for arm in range(len(trial.arms))]
        table = pd.concat([pd.DataFrame({"arm": trial.arms}), pd.DataFrame(counts, columns=trial.visits)], axis=1)
        return f"Values of {trial.roles.outcome} imputed at each visit", table, {**self.notes, "Seed": str(self.seed)}

    def frame(self, template: pd.DataFrame, first: int, y: np.ndarray) -> pd.DataFrame:
        """Put some completed data sets in a long table.

        Args:
            template: The trial's columns, with a row for each subject and visit.
            first: The number of the first of these data sets, from 0.
            y: Their coded outcomes, as data sets by subjects by visits.

        Returns:
            Their rows of `to_frame`.
        """
        baselines = None
        if self.drawn_baselines is not None:
            baselines = self.drawn_baselines.among_observed(self.trial, self._baselines[first : first + len(y)])
        return stack(self.draws, self.outcome, template, first, y, baselines)

    @functools.cached_property
    def _baselines(self) -> Float[np.ndarray, "batch drawn"]:
        """The drawn baselines. No delta moves them, so they are made once."""
        drawn = self.drawn_baselines
        assert drawn is not None
        limits.check_held(FLOAT_BYTES * self.count * len(drawn.rows), "The drawn baselines", "Use fewer imputations.")
        size = self.chunk()
        chunks = self.placement.at_most(1).results(self.stream(resolve(self, None), size), self.count, size, "Imputing")
        values = np.concatenate([np.asarray(chunk)[:, drawn.cells] for _, chunk in chunks])
        return drawn.centre + self.scale * values[: self.count]

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Place the cells among the observed outcomes.

        Returns:
            Two arrays of subjects by visits: the coded outcomes with each cell at its centre, and each cell's number,
            which is `cells` where the outcome is observed.
        """
        y = self.outcome.encode(self.trial)
        y[self.rows, self.visits] = self.centre
        cell_number = np.full(y.shape, self.cells)
        cell_number[self.rows, self.visits] = np.arange(len(self.rows))
        return y, cell_number

    def chunk(self, floats: float = 0) -> int:
        """Choose how many imputations to make at once.

        Args:
            floats: The working memory of the analysis of one imputation.

        Returns:
            The size of a chunk.
        """
        return self.placement.chunk(self.floats + floats, total=self.count)

    def members(self, start: int, size: int) -> np.ndarray:
        """Number the imputations of a chunk.

        Args:
            start: The chunk's first imputation.
            size: The size of a chunk.

        Returns:
            `size` numbers, with the last imputation repeated past the end.
        """
        return np.minimum(np.arange(start, start + size), self.count - 1)

    def stream(self, moves: Moves, size: int) -> Callable[[int], jax.Array]:
        """Get ready to make chunks of imputations.

        Args:
            moves: The resolved deltas.
            size: The size of a chunk.

        Returns:
            A function from a chunk's start to its values, as imputations by cells, on the device.
        """
        if self.draws.method.integrates:
            raise needs_completed_data("This")
        return self._stream(moves, size)

    def _stream(self, moves: Moves, size: int) -> Callable[[int], jax.Array]:
        placement = self.placement
        imputer, directions, fixed_amounts = placement.share((self.imputer, moves.directions, np.ones(1)))
        drawn = usable(placement, self.draws.parameters)

        def values(start: int) -> jax.Array:
            members = self.members(start, size)
            batch = members // self.draws.method.repeats
            parameters, key_data = placement.split((evaluate(placement, take_rows, drawn, batch), self.bits[members]))
            amounts = fixed_amounts if moves.amounts is None else placement.split(moves.amounts[batch])
            return placement.run(impute_chunk, imputer, directions, parameters, key_data, amounts)

        return values

    def weights(self, start: int, size: int) -> np.ndarray | None:
        """Give the subjects' weights in a chunk's analyses.

        Args:
            start: The chunk's first imputation.
            size: The size of a chunk.

        Returns:
            An array of imputations by subjects, padded with zeros; None if every subject counts once.
        """
        if self.draws.weights is None:
            return None
        batch = self.members(start, size) // self.draws.method.repeats
        weights = self.draws.weights[batch].astype(float)
        subjects = weights.shape[1]
        return np.pad(weights, ((0, 0), (0, bucket(subjects) - subjects)))

    def map(self, analysis: Callable[..., Output], shared: PyTree, moves: Moves, floats: float) -> Output:
        """Analyse every imputation, a chunk at a time.

        Args:
            analysis: A compiled function of `shared`, a chunk's values and its weights.
            shared: The arrays that every chunk's analysis needs.
            moves: The resolved deltas.
            floats: The working memory of the analysis of one imputation.

        Returns:
            What `analysis` returns, on the host, with a row for each of the batch.
        """
        placement = self.placement
        size = self.chunk(floats)
        values = self.stream(moves, size)
        on_device = placement.share(shared)

        def analyse(start: int) -> Output:
            return placement.run(analysis, on_device, values(start), placement.split(self.weights(start, size)))

        return gather(placement.results(analyse, self.count, size, "Imputing and analysing"), self.count)

    def completed(self, moves: Moves, total: int) -> Iterator[tuple[int, np.ndarray]]:
        """Make the completed data sets one by one.

        Args:
            moves: The resolved deltas.
            total: How many of the batch to make.

        Returns:
            An iterator of each one's number, from 0, and its coded outcomes as subjects by visits. A
            composite's failure, which has no value, is NaN.
        """
        size = self.chunk()
        y, _ = self.grid()
        failures = self.trial.failures
        for start, padded in self.placement.at_most(1).results(self.stream(moves, size), total, size, "Imputing"):
            chunk = np.asarray(padded)[: total - start, : len(self.rows)]
            if not np.isfinite(chunk).all():
                raise FitError("An imputed value is not finite. Check the deltas, and any strategy of your own.")
            for number, cells in enumerate(self.centre + self.scale * chunk, start):
                y[self.rows, self.visits] = cells
                yield number, np.where(failures, np.nan, y)
