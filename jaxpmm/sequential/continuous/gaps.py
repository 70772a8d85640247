"""Drawing a continuous outcome's intermittent gaps from the multivariate normal model, under MAR."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import FitError
from ...imputation.listing import decide
from ...imputation.methods import Bayes
from ...imputation.moves import STAGES
from ...imputation.normal.arrays import build_imputer
from ...imputation.normal.imputer import JointImputer
from ...kernels.arrays import Array
from ...kernels.gibbs import Parameters
from ...kernels.linalg import take
from ...models.formula.terms import AdjustedModel
from ...models.model import STRUCTURES, Model
from ...models.normal.design import build
from ...models.normal.reml import check_estimable
from ...runtime.compiling import compiled
from ...runtime.padding import pad
from ...runtime.placement import fetch, place
from ...runtime.seeds import keys
from ...text.notes import Note
from ..family import Filled
from ..layout import Layout


@compiled
def normal_chunk(shared: tuple[JointImputer, Array], batch: tuple[Parameters, jax.Array]) -> Array:
    """Return the joint imputer's cells that are gaps, with no delta."""
    imputer, gap_cells = shared
    parameters, key_data = batch
    no_move = jnp.zeros((STAGES, 2, imputer.missing.position.size, 1), imputer.basis.dtype)
    return take(imputer(parameters, key_data, no_move), gap_cells, 1)


def check_joint_model(layout: Layout, m: int) -> None:
    """Refuse what the model that fills the gaps would refuse before it is fitted."""
    model = _joint_model(layout)
    Bayes(m).check(layout.trial, model, "MAR")
    design = build(layout.trial, model)
    failures = []
    for code in model.structures:
        try:
            check_estimable(design, code)
        except FitError as error:
            failures.append(f"The {STRUCTURES[code]} covariance that fills the gaps cannot be fitted: {error}")
    if len(failures) == len(model.structures):
        raise FitError(f"{' '.join(failures)} Try a simpler one, as in Model(covariance='ar1').")


def draw_gaps(layout: Layout, m: int, seed: int) -> Filled:
    """Return the gaps in the outcome's units, with no padding."""
    trial = layout.trial
    draws = Bayes(m).fit(trial, _joint_model(layout), "MAR", seed)
    gap_row, gap_visit = np.nonzero(layout.gaps)
    gap_subject = layout.order[gap_row]
    has_gap = np.isin(np.arange(len(trial.subjects)), gap_subject)
    joint = build_imputer(draws.design, decide(trial, "MAR"), random=True, subjects=has_gap)

    cell_number = np.zeros(trial.y.shape, int)
    cell_number[joint.rows, joint.visits] = np.arange(len(joint.rows))
    gap_cells = cell_number[gap_subject, gap_visit]

    placement = place()
    shared = (joint.imputer, pad(gap_cells, layout.gap_count))
    batch = (fetch(draws.parameters), keys(seed, "gaps", m))
    padded = placement.map(
        normal_chunk, shared, batch, placement.chunk(joint.imputer.workspace, total=m), "Filling gaps"
    )
    return Filled(
        gaps=joint.centre[gap_cells] + draws.design.scale * padded[:, : len(gap_cells)],
        words=Note(
            f"from the Bayesian normal model with {draws.notes['Model']}", "from a Bayesian multivariate normal model"
        ),
        diagnostics=draws.diagnostics,
        chains=draws.chains,
    )


def _joint_model(layout: Layout) -> Model:
    """Return the normal model that fills the gaps.

    Unless the user gave it a mean, the joint model follows the regressions' predictors and arms.
    """
    terms = layout.terms
    model = terms.model
    default_mean_suits = terms.predictors is None and (model.joint_baseline or not terms.by_arm)
    if model.mean is not None or default_mean_suits:
        return dataclasses.replace(model, by_arm=terms.by_arm)
    roles = layout.trial.roles
    within = (roles.arm, roles.visit) if terms.by_arm else (roles.visit,)
    return AdjustedModel(covariance=model.covariance, by_arm=terms.by_arm, adjust=terms.predictors, within=within)
