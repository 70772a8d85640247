"""The Bayesian model in NumPyro, and its sampling by NUTS."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Bool, Float, UInt32
from numpyro.distributions import constraints
from numpyro.infer import NUTS, init_to_value
from numpyro.infer.hmc import HMCState

from ...errors import FitError, SpecificationError, unknown, warn
from ...kernels.arrays import Array
from ...kernels.covariance import Patterned, Structure
from ...kernels.gibbs import Parameters
from ...kernels.likelihood import Sample, Totals, log_likelihood
from ...kernels.linalg import inverse_root
from ...kernels.random import as_key
from ...runtime.compiling import compiled
from ...runtime.placement import fetch, place
from ...runtime.progress import steps
from ...runtime.seeds import keys
from ...text.notes import Note
from ..samplers import metropolis
from . import patterned
from .design import Design
from .gibbs import inverse_wishart
from .reml import LikelihoodFit, structure_of

CHAINS = 4
WARMUP = 500
LEAST_DRAWS = 250  # from each chain, for the diagnostics
BLOCK = 50  # steps of each chain in one compiled call; it divides WARMUP

JUST_NEGATIVE = -1e-9  # a prior that allows this SD allows negative ones

# Priors for any of "coef", "sd" and "correlation". That of "coef" is one for all, or one for each that it names.
GivenPriors: TypeAlias = Mapping[str, dist.Distribution | Mapping[str, dist.Distribution]]
Prior: TypeAlias = str | GivenPriors


@dataclass(frozen=True)
class Priors:
    """The user's distributions, or None where the named prior applies. They are compiled in as constants."""

    name: str
    coef: tuple[dist.Distribution | None, ...]  # for each of the formula's coefficients
    sd: dist.Distribution | None
    correlation: dist.Distribution | None


class Posterior(NamedTuple):
    """What the model needs. Its arrays are arguments of the compiled code, so another call compiles nothing."""

    structure: Structure
    priors: Priors
    sample: Sample
    sums: Totals
    estimate: dict[str, Array]  # by REML, at each site that the model can have
    started: tuple[str, ...]  # the sites that start at their estimate
    wishart_df: int
    wishart_scale: Float[Array, "G J J"]
    # These three are the design's.
    scale: Float[Array, ""]
    ols: Float[Array, " P"]
    transform: Float[Array, "P P"]


def posterior_of(estimate: LikelihoodFit, prior: Prior) -> Posterior:
    design = estimate.design
    coef = _given(prior).get("coef")
    priors = Priors(
        name=prior if isinstance(prior, str) else "weak",
        coef=tuple(coef.get(name) if isinstance(coef, Mapping) else coef for name in design.matrix.names),
        sd=_distribution(prior, "sd"),
        correlation=_distribution(prior, "correlation"),
    )
    data, sums = patterned.sufficient(design)
    df, scale = inverse_wishart(estimate, priors.name)
    return Posterior(
        structure=estimate.structure,
        priors=priors,
        sample=data,
        sums=sums,
        estimate=_start(estimate),
        started=tuple(_allowed_start(estimate, prior)),
        wishart_df=df,
        wishart_scale=scale,
        scale=np.array(design.scale),
        ols=design.ols,
        transform=design.transform,
    )


def model(posterior: Posterior) -> None:
    """Define y_i ~ N(X_i b, S_g). The sites `coef` and `covariance` are on the design's standardised scale."""
    priors = posterior.priors
    coef = numpyro.sample("coef", dist.ImproperUniform(constraints.real, (), posterior.ols.shape))
    _add_coefficient_priors(posterior, coef)
    if isinstance(posterior.structure, Patterned) or priors.sd is not None or priors.correlation is not None:
        covariance = numpyro.deterministic("covariance", _separated_covariance(posterior))
    else:
        covariance = _wishart_covariance(posterior.wishart_df, posterior.wishart_scale)
    numpyro.factor("outcomes", log_likelihood(posterior.sample, posterior.sums, coef, covariance))


def _given(prior: Prior) -> GivenPriors:
    """Return the distributions that the user gave: none, if the prior is a name."""
    return prior if isinstance(prior, Mapping) else {}


def _add_coefficient_priors(posterior: Posterior, coef: Float[Array, " P"]) -> None:
    """Add the priors on the formula's coefficients, in the outcome's units.

    That map is linear, so it needs no Jacobian.
    """
    values = posterior.scale * (posterior.ols + coef) @ posterior.transform.T
    for column, chosen in enumerate(posterior.priors.coef):
        if chosen is not None:
            numpyro.factor(f"prior of coefficient {column}", chosen.log_prob(values[column]))


def _wishart_covariance(df: int, scale: Float[Array, "G J J"]) -> Float[Array, "G J J"]:
    """Sample S, with p(S) proportional to |S|^-(df + J + 1)/2 exp(-tr(scale S^-1) / 2)."""
    groups, visits, _ = scale.shape
    # NumPyro's check of each draw is a batch of eigenvalue problems, which could hang a CPU (see kernels/lapack.py).
    flat = dist.ImproperUniform(constraints.positive_definite, (groups,), (visits, visits), validate_args=False)
    covariance = numpyro.sample("covariance", flat)
    root = inverse_root(covariance)
    log_det_root = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum()
    log_density = (df + visits + 1) * log_det_root - jnp.sum(scale * (root.mT @ root)) / 2
    numpyro.factor("inverse Wishart", log_density)
    return covariance


def _separated_covariance(posterior: Posterior) -> Float[Array, "G J J"]:
    """Sample S = D R D, with priors on the SDs in the outcome's units and on the correlations."""
    start = posterior.estimate
    form = posterior.structure
    sd_prior = posterior.priors.sd
    if sd_prior is None:
        sd_prior = dist.LogNormal(jnp.log(start["sd"]), patterned.sd_of_log_sd(posterior.priors.name))
    sd = numpyro.sample("sd", sd_prior.expand(start["sd"].shape)) / posterior.scale

    correlation_prior = posterior.priors.correlation
    if isinstance(form, Patterned):
        if correlation_prior is None:
            correlation_prior = dist.Uniform(form.lowest, 1.0)
        rho = numpyro.sample("correlation", correlation_prior.expand(start["correlation"].shape))
        return jax.vmap(form.compose)(sd, rho)
    if correlation_prior is None:
        correlation_prior = dist.LKJ(form.visits)
    groups = len(sd)
    return sd[:, :, None] * sd[:, None] * numpyro.sample("correlation", correlation_prior.expand((groups,)))


def _distribution(prior: Prior, site: str) -> dist.Distribution | None:
    """Return the prior given for "sd" or "correlation", which `check_prior` has found to be one distribution."""
    chosen = _given(prior).get(site)
    assert not isinstance(chosen, Mapping)
    return chosen


def _start(estimate: LikelihoodFit) -> dict[str, Array]:
    """Return the REML estimate at each site that the model can have."""
    fit = estimate.fit
    form = estimate.structure
    correlation: Array
    if isinstance(form, Patterned):
        sd = np.exp(fit.theta[:, : form.sds])
        correlation = np.tanh(fit.theta[:, form.sds :])
    else:
        sd = np.sqrt(np.diagonal(fit.covariance, axis1=1, axis2=2))
        correlation = fit.covariance / (sd[:, :, None] * sd[:, None])
    return {
        "coef": fit.coef,
        "covariance": fit.covariance,
        "sd": sd * estimate.design.scale,
        "correlation": correlation,
    }


def check_prior(design: Design, code: str, prior: GivenPriors) -> None:
    """Refuse a prior for a coefficient that the model lacks, or one of the wrong shape or support."""
    names = design.matrix.names
    by_site = dict(prior)
    by_coefficient: Mapping[str, dist.Distribution] = {}
    if "coef" in prior and isinstance(coef := prior["coef"], Mapping):
        by_coefficient = coef
        del by_site["coef"]
    for name in by_coefficient:
        if name not in names:
            raise SpecificationError(unknown("coefficient in the prior:", name, names))
    for name, chosen in [*by_site.items(), *by_coefficient.items()]:
        _check_distribution(structure_of(design, code), name, chosen)


def _shape_of_site(form: Structure, site: str) -> tuple[int, ...]:
    """Return how many SDs or correlations one covariance has.

    An unstructured one's correlations are a single matrix.
    """
    if not isinstance(form, Patterned):
        return (form.visits,)
    parameters = len(form.start(np.eye(form.visits)))
    return (form.sds,) if site == "sd" else (parameters - form.sds,)


def _check_distribution(form: Structure, name: str, chosen: object) -> None:
    """Check the prior of one site or coefficient."""
    visits = form.visits
    of_covariance = name in ("sd", "correlation")
    wanted = "of one number"
    event_shape: tuple[int, ...] = ()
    batch_shapes: list[tuple[int, ...]] = [()]
    if name == "correlation" and not isinstance(form, Patterned):
        wanted = f"of {visits} x {visits} correlation matrices, such as LKJ({visits})"
        event_shape = (visits, visits)
    elif of_covariance:
        batch_shapes.append(_shape_of_site(form, name))

    if not (
        isinstance(chosen, dist.Distribution)
        and chosen.event_shape == event_shape
        and chosen.batch_shape in batch_shapes
    ):
        raise SpecificationError(f"The prior of {name!r} must be a NumPyro distribution {wanted}.")
    if name == "sd" and np.any(_allows(chosen, JUST_NEGATIVE)):
        raise SpecificationError("The prior of 'sd' must be on positive numbers, as HalfNormal is.")
    if not of_covariance and chosen.support is not constraints.real:
        raise SpecificationError(f"The prior of {name!r} must be on all real numbers, as Normal is.")


def _allows(chosen: dist.Distribution, value: Array | float) -> Bool[np.ndarray, "..."]:
    """Return where the value is in the distribution's support."""
    assert chosen.support is not None
    return np.asarray(chosen.support(value))


def _allowed_start(estimate: LikelihoodFit, prior: Prior) -> dict[str, Array]:
    """Return the REML estimate, less any site where the prior rules it out. NumPyro starts those at random."""
    start = _start(estimate)
    for site in ("sd", "correlation"):
        chosen = _distribution(prior, site)
        if chosen is not None and not np.all(_allows(chosen, start[site])):
            del start[site]
    return start


def _begin(posterior: Posterior, key_data: UInt32[jax.Array, "chains 2"]) -> tuple[NUTS, HMCState]:
    """Return NumPyro's kernel, which can step only once it has made a first state, and that state."""
    start = {site: posterior.estimate[site] for site in posterior.started}
    kernel = NUTS(functools.partial(model, posterior), dense_mass=True, init_strategy=init_to_value(values=start))
    return kernel, kernel.init(as_key(key_data), WARMUP, model_args=(), model_kwargs={})


@compiled
def start_nuts(posterior: Posterior, key_data: UInt32[jax.Array, "chains 2"]) -> HMCState:
    _, state = _begin(posterior, key_data)
    return state


@compiled
def advance_nuts(
    posterior: Posterior, key_data: UInt32[jax.Array, "chains 2"], state: HMCState
) -> tuple[HMCState, tuple[Parameters, Bool[jax.Array, "draws chains"]]]:
    """Return the state after BLOCK more steps, their draws, and which of them diverged.

    The first WARMUP steps adapt.
    """
    kernel, _ = _begin(posterior, key_data)
    constrain = jax.vmap(kernel.postprocess_fn((), {}))

    def step(state: HMCState, _: None) -> tuple[HMCState, tuple[Parameters, Bool[jax.Array, " chains"]]]:
        state = kernel.sample(state, (), {})
        sites = constrain(state.z)
        return state, (Parameters(coef=sites["coef"], root=inverse_root(sites["covariance"])), state.diverging)

    return jax.lax.scan(step, state, length=BLOCK)


def sample(estimate: LikelihoodFit, prior: Prior, m: int, chains: int, seed: int) -> Parameters:
    """Make at least m draws by NUTS, as draws by chains."""
    if isinstance(prior, Mapping):
        check_prior(estimate.design, estimate.code, prior)
    placement = place(exact=True, single=True)
    posterior, key_data = placement.share((posterior_of(estimate, prior), keys(seed, "posterior", chains)))
    state = placement.run(start_nuts, posterior, key_data)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fetch((state.potential_energy, state.z_grad)))):
        raise FitError(
            "NUTS could not start: it found no point with a finite density. "
            "Check that the priors allow the REML estimate."
        )
    blocks = []
    for done in steps(WARMUP + max(math.ceil(m / chains), LEAST_DRAWS), BLOCK, "NUTS"):
        state, block = placement.run(advance_nuts, posterior, key_data, state)
        block = fetch(block)  # in the warm-up too, so that the progress bar keeps pace with the work
        if done >= WARMUP:
            blocks.append(block)
    draws: Parameters
    draws, diverging = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
    if diverging.any():
        warn(
            f"NUTS diverged in {diverging.sum()} of {diverging.size} draws. Use a simpler covariance or firmer priors."
        )
    return draws


def draw(
    estimate: LikelihoodFit, prior: Prior, sampler: str, m: int, chains: int | None, seed: int
) -> tuple[Parameters, Note]:
    """Make at least m draws without the Gibbs sampler, as draws by chains, and describe the sampler."""
    why = ""
    if sampler == "auto" and isinstance(prior, str) and isinstance(estimate.structure, Patterned):
        drawn = patterned.sample(estimate, prior, m, chains or metropolis.CHAINS, seed)
        if drawn is not None:
            return drawn
        why = " (the Metropolis sampler would mix too slowly)"
    chains = chains or CHAINS
    return sample(estimate, prior, m, chains, seed), Note(
        f"NUTS, {chains} chains{why}", "obtained by the No-U-Turn sampler"
    )
