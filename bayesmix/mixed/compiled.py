"""A model in the compiled sampler's terms, and that sampler's draws back in the model's."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.engine.latent import (
    EffectTerm,
    LatentModel,
    Pinned,
    ScaleModel,
    Weights,
    constrain,
    unconstrain,
)
from bayesmix.engine.pinning import pin_bounded
from bayesmix.engine.sampling import Draws, sample_latent
from bayesmix.engine.series import settle_series
from bayesmix.mixed.serial import serial_likelihood
from bayesmix.mixed.structure import Parts
from bayesmix.priors.blocks import Block, Values, own_values
from bayesmix.priors.laws import Prior
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import Sampled
from bayesmix.terms.monotonic import step_shares
from bayesmix.transforms import LINKS


class Compiled:
    """Gives each block its position among the sampler's coefficients and parameters.

    The parameters are the first block of each term, then the second of each, and so on; those
    of the scale models and monotonic effects; the family's constants; the correlation of the
    residuals; and the gaps between any thresholds.
    """

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        ranks = itertools.zip_longest(*(term.blocks for term in parts.owners))
        blocks = [block for rank in ranks for block in rank if block]
        # The kernel moves the effects of a scale model as parameters, in their standard form.
        self._deltas = {}
        for scale in parts.mean.scales.values():
            blocks += scale.coefficients.blocks
            for term in scale.terms:
                priors = [Prior("Normal", (0.0, 1.0))] * len(term.levels)
                self._deltas[term] = Block("delta", term.level_labels, priors)
                blocks += [*term.blocks, self._deltas[term]]
        blocks += [block for each in parts.by_row for x in each.monotonic for block in x.blocks]
        self._first_dispersion = sum(len(block.labels) for block in blocks)
        serial = parts.residuals.blocks if parts.residuals else ()
        self._parameters = [*blocks, *parts.constants.blocks, *serial]
        self._positions = _positions(self._parameters)
        self._coefficients = [b for each in parts.by_row for b in each.coefficients.blocks]
        self._rows = _positions([*self._coefficients, *self._parameters])
        self.described = self._describe()
        """With the rows in their own order, and every coefficient among the unknowns."""

    @cached_property
    def latent(self) -> LatentModel:
        return settle_series(pin_bounded(self.described))

    def _effect_terms(self) -> list[EffectTerm]:
        scales, mean = {}, self._parts.mean
        for group, scale in mean.scales.items():
            blocks = [b for each in scale.components() for b in each.blocks]
            at = self._at([*blocks, *(self._deltas[term] for term in scale.terms)])
            strata = scale.terms[0].fitted.codes if scale.terms else None
            scales[group] = ScaleModel(scale.coefficients.columns[:, 1:], at, strata)
        return [
            EffectTerm(
                term.fitted.codes,
                term.fitted.values,
                len(term.levels),
                term.precision(),
                self._at(term.blocks).tolist(),
                owners,
                scales.get(term.group) if term in mean.terms else None,
                term.dense,
            )
            for term, owners in self._parts.owners.items()
        ]

    def _at(self, blocks: Sequence[Block]) -> Integers:
        return np.array([j for block in blocks for j in self._positions[block]], np.int64)

    def _arguments(self) -> tuple[Floats, Floats]:
        """The matrix from the sampler's values to the free ones, and rough values of any gaps."""
        (matrix, gaps), parts = self._parts.mean.coefficients.kernel_map(), self._parts
        size, n_fixed = sum(map(len, self._rows.values())), len(parts.design.fixed_labels)
        arguments = np.eye(size, k=-len(gaps))
        arguments[: len(matrix)] = 0.0
        arguments[: len(matrix), [*range(n_fixed), *range(size - len(gaps), size)]] = matrix
        units = [block.unit for block in self._rows for _ in block.labels]
        return arguments * np.array(units)[:, None], gaps

    def _monotonic(self) -> tuple[list[Pinned], list[Weights]]:
        pinned, weights = list[Pinned](), list[Weights]()
        for k, predictor in enumerate(self._parts.by_row):
            for own in predictor.monotonic:
                slope, *sticks = self._at(own.blocks).tolist()
                steps = enumerate(own.steps() * own.blocks[0].unit, len(pinned))
                pinned += [Pinned(column, k, slope, j) for j, column in steps]
                weights.append(
                    Weights.of(step_shares, own.n_steps, np.array([len(sticks)]), sticks)
                )
        return pinned, weights

    def _describe(self) -> LatentModel:
        parts, likelihood, serial = self._parts, self._parts.family.likelihood(), None
        if parts.residuals:
            at = self._at([*parts.residuals.blocks, *parts.constants.blocks]).tolist()
            likelihood, serial = serial_likelihood(parts.residuals, parts.family, at)
        owners = {block: each for each in parts.table.components for block in each.blocks}
        priors = [
            prior
            for block in self._rows
            for prior in (owners[block].kernel_priors(block) if block in owners else block.priors)
        ]
        (arguments, gaps), blocks = self._arguments(), self._parameters
        bounds = [np.divide(p.support, block.unit) for block in blocks for p in block.priors]
        bounds += [np.array(LINKS["log"].bounds)] * len(gaps)
        start = [x / b.unit for b in blocks for x in b.start or [0.0] * len(b.labels)] + list(gaps)
        pinned, weights = self._monotonic()
        ranges = [ends for each in parts.by_row for ends in each.coefficients.ranges()]
        guesses = [
            LINKS[own.link].forward(np.full(len(likelihood.guess), own.start))
            for own in parts.family.parameters
            if own.by_row
        ]
        return LatentModel(
            fixed=[each.coefficients.sampled_columns for each in parts.by_row],
            offset=np.array([each.design.rows.offset for each in parts.by_row]),
            guess=np.array([likelihood.guess, *guesses]),
            terms=self._effect_terms(),
            likelihood=likelihood,
            priors=priors,
            prior_arguments=arguments,
            prior_ranges=np.array(
                ranges + [LINKS["identity"].bounds] * (len(priors) - len(ranges))
            ),
            bounds=np.array(bounds).reshape(-1, 2),
            start=np.array([_inside(x, *ends) for x, ends in zip(start, bounds, strict=True)]),
            first_dispersion=self._first_dispersion,
            pinned=pinned,
            weights=weights,
            serial=serial,
        )

    def free_values(
        self, coefficients: Floats, parameters: Floats, model: LatentModel | None = None
    ) -> dict[Block, Floats]:
        """From the values of `latent`, or of `described` if that is the `model`."""
        model = model or self.latent
        linear = np.concatenate([coefficients, parameters], axis=-1) @ model.prior_arguments.T
        values = constrain(linear, model.prior_ranges)
        return {block: values[..., at.start : at.stop] for block, at in self._rows.items()}

    def all_effects(self, free: Values, effects: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The sampler's effects, and then those of the scale models."""
        pairs = self._deltas.items()
        return [
            *effects,
            *(t.effects(np, own_values(t, free), free[b][..., None]) for t, b in pairs),
        ]

    def sampler_values(
        self, free: Values, effects: Sequence[Floats], model: LatentModel | None = None
    ) -> tuple[Floats, Floats, list[Floats]]:
        """Undo both, for one draw."""
        model = model or self.latent
        n_terms, n_fixed = len(model.terms), sum(x.shape[1] for x in model.fixed)
        deltas = {
            block: term.standardise(own_values(term, free), own)[:, 0]
            for (term, block), own in zip(self._deltas.items(), effects[n_terms:], strict=True)
        }
        values = np.concatenate([{**free, **deltas}[block] for block in self._rows])
        linear = unconstrain(values, model.prior_ranges)
        found = np.linalg.solve(model.prior_arguments, linear)
        return found[:n_fixed], found[n_fixed:], list(effects[:n_terms])

    def sample(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
        """Run the Laplace-proposal kernel. Raises `UnsupportedError` before any sampling."""
        return sample_latent(self.latent, options, rng, self._label)

    def _label(
        self, draws: Draws, options: SamplingOptions
    ) -> tuple[xr.Dataset, xr.Dataset | None]:
        parts, free = self._parts, self.free_values(draws.coefficients, draws.parameters)
        kept = {block: values[:, options.effect_draws] for block, values in free.items()}
        effects, thinned = [], None
        if options.store_effects:
            effects = self.all_effects(kept, self.latent.split_effects(draws.effects))
        if effects and options.thin_effects > 1:
            thinned = parts.report(kept, effects).assign_coords(draw=np.array(options.stored))
            effects = []
        return parts.report(free, effects), thinned


def _positions(blocks: Sequence[Block]) -> dict[Block, range]:
    ends = itertools.accumulate(len(block.labels) for block in blocks)
    return {b: range(end - len(b.labels), end) for b, end in zip(blocks, ends, strict=True)}


def _inside(value: float, lower: float, upper: float) -> float:
    if lower < value < upper:
        return value
    return (lower + upper) / 2 if upper < math.inf else lower + max(abs(lower), 0.1)
