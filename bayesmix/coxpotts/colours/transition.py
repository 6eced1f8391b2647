"""The compiled colour sampler as a transition on PyMC points, one draw at a time."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from bayesmix.coxpotts.colours.chain import GAIN, ColourChain
from bayesmix.coxpotts.colours.coding import CENTRE, DEVIATION, STEPS, TAU, free_centre
from bayesmix.coxpotts.colours.target import ColourTarget
from bayesmix.coxpotts.kernels.colours import ACCEPTANCE
from bayesmix.coxpotts.laws import LABELS
from bayesmix.errors import InputError
from bayesmix.running.sampled import STATISTICS
from bayesmix.steps.protocol import Point


class ChainSource(Protocol):
    """The engine, as its PyMC model and transition see it."""

    @property
    def target(self) -> ColourTarget: ...

    @property
    def sweeps(self) -> int: ...

    @property
    def parameters(self) -> Mapping[str, Sequence[str]]: ...

    def start_chain(self, rng: np.random.Generator) -> ColourChain: ...


class ColourTransition:
    """The chain and warm-up of `fit`. `names` leads from free variables to their values."""

    def __init__(self, engine: ChainSource, names: Mapping[str, str]) -> None:
        self._engine, self._names = engine, names
        self.reset()

    def reset(self) -> None:
        self._chain = self._engine.start_chain(np.random.default_rng(0))

    def step(
        self, point: Point, tune: bool, rng: np.random.Generator
    ) -> tuple[Point, dict[str, float]]:
        chain = self._chain
        chain.rng, chain.sweeps = rng, 1 if tune else self._engine.sweeps
        values = {name: point[value] for name, value in self._names.items()}
        if tune and chain.restart:
            self._start(values)
        else:
            self._move_to(values)
        draws = chain.advance(1, GAIN if tune else 0.0)
        statistics = dict.fromkeys(STATISTICS, np.nan)
        statistics["acceptance_rate"] = float(draws.statistics[0, ACCEPTANCE])
        values = self._values()
        return point | {value: values[name] for name, value in self._names.items()}, statistics

    def _start(self, values: Point) -> None:
        """Keep the user's initial values. PyMC's own have one cluster, so `fit`'s replace them."""
        usual = {TAU: np.log(self._chain.problem.prior.tau_scale)}
        given = {k: v for k, v in values.items() if not np.allclose(v, usual.get(k, 0.0))}
        if given:
            self._move_to(self._values() | {k: v for k, v in given.items() if k == LABELS})
            # The parameters that were not given start from their mode.
            self._chain.restart = True
            self._chain.advance(1)
            self._move_to(self._values() | given)

    def _values(self) -> Point:
        chain = self._chain
        state, fused = chain.work.state, chain.problem.prior.fused
        return {
            CENTRE: state.values[-1, free_centre(chain.problem.prior)],
            STEPS: state.values[-1, fused],
            TAU: state.log_tau.copy(),
            DEVIATION: state.values[:-1, chain.problem.prior.block >= 0],
            LABELS: chain.work.labels.astype(np.int64),
        }

    def _move_to(self, values: Point) -> None:
        work, prior = self._chain.work, self._chain.problem.prior
        state, self._chain.restart = work.state, False
        state.values[-1, free_centre(prior)] = values[CENTRE]
        state.values[-1, prior.fused] = values.get(STEPS, 0.0)
        state.theta[:] = state.values[-1]
        if len(state.theta) > 1:
            labels, colours = values[LABELS], len(state.theta)
            if labels.min() < 0 or labels.max() >= colours:
                raise InputError(f"{LABELS} must hold labels from 0 to {colours - 1}.")
            work.labels[:] = labels
        if len(state.log_tau):
            state.log_tau[:] = values[TAU]
            state.values[:-1, prior.block >= 0] = values[DEVIATION]
            spread = np.exp(state.log_tau[prior.block]) * (prior.block >= 0)
            state.theta[:] += spread * state.values[:-1]

    def get_state(self) -> dict[str, Any]:
        anchors = {name: part.copy() for name, part in self._chain.work.anchors._asdict().items()}
        return anchors | {"restart": self._chain.restart}

    def set_state(self, state: dict[str, Any]) -> None:
        self.reset()
        self._chain.restart = state["restart"]
        for name, part in self._chain.work.anchors._asdict().items():
            part[:] = state[name]

    def __reduce__(self) -> tuple[Any, ...]:
        # A chain's arrays are views of one another, which pickling would undo.
        return ColourTransition, (self._engine, self._names), self.get_state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.set_state(state)
