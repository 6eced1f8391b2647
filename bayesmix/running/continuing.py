"""The kept draws of any compiled sampler, in stretches between which a run can stop and go on."""

import json
import math
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.errors import InputError
from bayesmix.running.joining import join_runs
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import Sampled
from bayesmix.running.threads import Advancing, Runner

LAYOUT = 2
"""Raise it when any chain's `state` changes its meaning. Older fits then open, but do not go on."""

USUAL_SPACING, MOST_SPACING = 16, 64
_WORK_TO_SAVING = 10

Stretch = Callable[[SamplingOptions], Sampled]
"""Advances the chains by the options' draws, which it numbers from 0."""


class Resumable(Advancing, Protocol):
    rng: np.random.Generator

    def state(self) -> Floats:
        """What a chain needs, beyond the same warm-up, to go on from here."""

    def restore(self, state: Floats) -> bool:
        """Take up a state of the right size, or say that it is not one of this model's."""


def pack(*arrays: np.ndarray) -> Floats:
    return np.concatenate([np.ravel(array) for array in arrays], dtype=float)


def unpack(state: Floats, *arrays: np.ndarray) -> None:
    """Undo `pack`, in place."""
    ends = np.cumsum([array.size for array in arrays])
    for array, values in zip(arrays, np.split(state, ends[:-1]), strict=True):
        array[...] = values.reshape(array.shape)


def _capture(chains: Sequence[Resumable], run: Sampled, thinning: int, spacing: int) -> xr.Dataset:
    facts = {
        "layout": LAYOUT,
        "draws": run.posterior.sizes["draw"],
        "thinning": int(thinning),
        "spacing": spacing,
        "generators": json.dumps([chain.rng.bit_generator.state for chain in chains]),
        "notes": json.dumps(list(run.notes)),
    }
    values = np.array([chain.state() for chain in chains])
    return xr.Dataset({"state": (("chain", "entry"), values)}, attrs=facts)


def _restore(chains: Sequence[Resumable], earlier: Sampled) -> tuple[Sampled, int, int]:
    """Return the earlier run, with only the notes that outlast it, its thinning and spacing."""
    assert earlier.state is not None
    facts = earlier.state.attrs
    try:
        values, thinning = earlier.state["state"].to_numpy(), int(facts["thinning"])
        spacing = int(facts.get("spacing", 1))
        for chain, generator in zip(chains, json.loads(facts["generators"]), strict=True):
            chain.rng.bit_generator.state = generator
        if (
            (facts["layout"], facts["draws"]) == (LAYOUT, earlier.posterior.sizes["draw"])
            and thinning > 0
            and 0 < spacing <= MOST_SPACING
            and values.shape == (len(chains), len(chains[0].state()))
            and all(chain.restore(own) for chain, own in zip(chains, values, strict=True))
        ):
            return replace(earlier, notes=json.loads(facts["notes"])), thinning, spacing
    except (KeyError, OverflowError, TypeError, ValueError):
        pass
    raise InputError(
        "These chains cannot go on: their state was altered, or saved by another version of "
        "bayesmix or its libraries. The draws still open. For more, fit afresh."
    )


def draw_on(
    runner: Runner,
    chains: Sequence[Resumable],
    options: SamplingOptions,
    stretch: Stretch,
    began: float,
    limit: int = USUAL_SPACING,
) -> Sampled:
    """After warm-up, make the draws; and if they may be and must be, again further apart."""
    while True:
        run = _draw_all(runner, chains, options, stretch, began)
        if options.shortfall is None or runner.spacing >= limit:
            break
        if (factor := options.shortfall(run)) <= 1:
            break
        runner.respace(math.ceil(min(runner.spacing * max(2, factor), limit)))
        runner.skip(-options.draws)
        if options.progress:
            sys.stderr.write(f"Not converged yet. Going on with one draw in {runner.spacing}.\n")
        began -= options.earlier.seconds if options.earlier else 0.0
        options = replace(options, earlier=None)
        del run
    note = (
        f"The first draws had not converged, so the chains went on and kept one draw in "
        f"{runner.spacing}{', which is the limit' * (runner.spacing == limit)}."
    )
    return replace(run, notes=[*run.notes, *[note] * (runner.spacing > 1)])


def _draw_all(
    runner: Runner,
    chains: Sequence[Resumable],
    options: SamplingOptions,
    stretch: Stretch,
    began: float,
) -> Sampled:
    """Make the draws that `options.earlier` lacks, and checkpoint on the way."""
    runs, thinning, done, before = [], options.thin_effects, 0, 0.0
    if options.earlier is not None:
        earlier, thinning, spacing = _restore(chains, options.earlier)
        runner.respace(spacing)
        runs, done, before = [earlier], earlier.posterior.sizes["draw"], earlier.seconds
        runner.skip(done)
        if options.draws <= (needed := -(-done // thinning) * thinning):
            raise InputError(
                f"This fit stores one draw in {thinning}, so add at least {needed + 1 - done}."
            )

    def so_far() -> Sampled:
        runs[:] = [join_runs(runs, "draw")]
        seconds = before + time.perf_counter() - began
        return replace(
            runs[0], seconds=seconds, state=_capture(chains, runs[0], thinning, runner.spacing)
        )

    wanted, due = 1, time.perf_counter() + options.checkpoint_every
    while True:
        # Stretches end just before a stored draw, so that each of them holds one.
        end = -(-(done + max(wanted, thinning)) // thinning) * thinning
        end = options.draws if options.checkpoint is None else min(end, options.draws)
        started = time.perf_counter()
        runs.append(stretch(replace(options, draws=end - done, first=done, thin_effects=thinning)))
        if end == options.draws:
            return so_far()
        now = time.perf_counter()
        rate, done = (end - done) / (now - started), end
        if now >= due and options.checkpoint is not None:
            options.checkpoint(so_far())
            saving = time.perf_counter() - now
            due = now + saving + max(options.checkpoint_every, _WORK_TO_SAVING * saving)
        wanted = int(rate * (due - time.perf_counter())) + 1
