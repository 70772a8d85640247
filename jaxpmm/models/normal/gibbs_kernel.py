"""The conjugate Gibbs sampler as a NumPyro kernel, for use with NumPyro's own `MCMC`."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
from numpyro.infer.mcmc import MCMCKernel

from ...kernels.gibbs import Monotone, Parameters, sweep
from ...kernels.random import as_key, following


class GibbsState(NamedTuple):
    parameters: Parameters
    rng_key: jax.Array


class ConjugateGibbs(MCMCKernel):
    """Samples the posterior of `posterior.model`. Its one model argument is the data, as `monotone` gives them."""

    sample_field = "parameters"

    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: Parameters,
        model_args: tuple[Monotone],
        model_kwargs: Mapping[str, object],
    ) -> GibbsState:
        """Return the first state. There is nothing to tune."""
        return GibbsState(parameters=init_params, rng_key=rng_key)

    def sample(self, state: GibbsState, model_args: tuple[Monotone], model_kwargs: Mapping[str, object]) -> GibbsState:
        """Advance one chain or, given a key for each, a batch of them."""
        (data,) = model_args
        chains = state.rng_key.shape
        key_data = jax.random.key_data(state.rng_key)
        batch = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(chains) :]), state.parameters)
        drawn = sweep(key_data.reshape(-1, 2), data, batch)
        parameters = jax.tree.map(lambda leaf: leaf.reshape(*chains, *leaf.shape[1:]), drawn)
        return GibbsState(parameters=parameters, rng_key=as_key(following(key_data)))
