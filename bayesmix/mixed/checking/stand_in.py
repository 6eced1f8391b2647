"""What fitting leaves of rows' scores, by the model's Gaussian stand-in."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmix.arrays import Floats, Integers
from bayesmix.engine.expansion import Expansion
from bayesmix.engine.latent import EffectTerm, LatentModel
from bayesmix.mixed.compiled import Compiled
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.draws import blocks, flat_draws
from bayesmix.priors.blocks import own_values

_RIDGE = 1e-10


def _in_rows(term: EffectTerm, predictor: int, rows: Integers) -> EffectTerm:
    scale = term.scale
    if scale is not None:
        strata = None if scale.strata is None else scale.strata[rows]
        scale = replace(scale, design=scale.design[rows], strata=strata)
    values = term.values[rows] * (np.array(term.owners) == predictor)
    return replace(term, codes=term.codes[rows], values=values, predictor=0, scale=scale)


def _one_predictor(model: LatentModel, predictor: int, rows: Integers) -> LatentModel:
    """The others are taken as known, which can only make a test more cautious."""
    steps = [each.values[rows] for each in model.pinned if each.predictor == predictor]
    return replace(
        model,
        fixed=[np.column_stack([model.fixed[predictor][rows], *steps])],
        offset=np.zeros((1, len(rows))),
        terms=[_in_rows(x, predictor, rows) for x in model.terms if predictor in x.owners],
        pinned=(),
    )


class StandIn:
    """One predictor in some rows, with the other parameters at their posterior means."""

    def __init__(
        self,
        parts: Parts,
        draws: xr.Dataset,
        predictor: int,
        rows: Integers,
        weight: sparse.csr_array,
    ) -> None:
        compiled, free = Compiled(parts), parts.table.unreport(draws)
        self._free = {block: values.mean(axis=(0, 1)) for block, values in free.items()}
        means = {
            x: x.unreport_effects(flat_draws(draws, x.variable).mean(axis=0, dtype=float))
            for x in parts.terms
        }
        described = compiled.described
        parameters = compiled.sampler_values(self._free, list(means.values()), described)[1]
        self._terms = [term for term, owners in parts.owners.items() if predictor in owners]
        self._expansion = expansion = Expansion(_one_predictor(described, predictor, rows))
        setup, columns = expansion.setup(parameters), expansion.columns
        # Collinear columns have no other limit here, where coefficients have flat priors.
        ridge = _RIDGE * (weight.diagonal() @ columns**2) + 1e-200
        prior = setup.prior._replace(diagonal=setup.prior.diagonal + ridge * expansion.flat)
        self._setup, self._weight = setup._replace(prior=prior), weight
        self._equations = expansion.equations(self._setup, weight)
        self._means = [means[term] for term in self._terms]

    @property
    def usable(self) -> bool:
        return self._equations.definite

    def _left(self, scores: Floats, effects: list[Floats]) -> Floats:
        """`scores` are (row, case), at effects that are (case, level, term)."""
        expansion, setup, cases = self._expansion, self._setup, scores.shape[1]
        ordered = sorted(zip(self._terms, effects, strict=True), key=lambda pair: pair[0].dense)
        flat = np.zeros((expansion.size - expansion.n_effects, cases))
        unknowns = np.vstack([*(own.reshape(cases, -1).T for _, own in ordered), flat])
        step = self._equations.solve(expansion.project(setup, scores) - setup.prior.times(unknowns))
        return np.asarray(scores - self._weight @ expansion.linear(setup, step))

    def observed(self, scores: Floats) -> Floats:
        """Posterior mean scores, rid of their Monte Carlo error and of the priors' pull."""
        return self._left(scores[:, None], [own[None] for own in self._means])[:, 0]

    def simulated(self, scores: Floats, rng: np.random.Generator) -> Floats:
        """As if the model were fitted to new data, with new effects, that have these scores."""
        found = np.empty(scores.shape)
        for at in blocks(scores.shape[1], max(len(scores), self._expansion.size) // 4):
            effects = [
                x.effects(np, own_values(x, self._free), x.draw_standard(len(at), rng))
                for x in self._terms
            ]
            found[:, at] = self._left(scores[:, at], effects)
        return found
