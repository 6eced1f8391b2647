"""The Laplace approximation from which warm-up starts."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesmix.arrays import Floats
from bayesmix.engine.chain import Chain
from bayesmix.engine.coordinates import normal_map
from bayesmix.engine.latent import unconstrain
from bayesmix.engine.part import Part
from bayesmix.engine.target import Target
from bayesmix.kernels.density import Approximation
from bayesmix.kernels.rows import StandIn
from bayesmix.running.sampled import UnsupportedError

_NUDGE = 1e-4
_MOST_ROUNDS = 8
_MOST_NEWTON_STEPS = 12


class Start(NamedTuple):
    """Each block's approximation, and the unknowns at its centre."""

    guides: list[Approximation]
    unknowns: Floats


def laplace_approximation(target: Target) -> Start:
    """Alternate between the mode of the unknowns and that of the parameters, block by block.

    Only a rough answer is needed: warm-up refines it, and no answer biases the draws.
    """
    model, k, normal = target.model, target.n_parameters, target.normal_response
    mixing, margins = normal_map(target.spans, unconstrain(model.start, model.bounds), np.eye(k))
    weights = model.likelihood.response[1] if normal else np.ones(target.guess.shape[1])
    stand_in = StandIn(np.eye(len(target.guess))[..., None] * weights, target.guess)
    # Nothing here is random; the kernel merely wants a generator.
    chain = Chain(target, target.approximate(stand_in, mixing, margins), np.random.default_rng(0))
    predictor, several = target.guess, len(chain.parts) > 1
    if len(predictor) > 1:
        # At the guess every residual is zero, which would send a dispersion far astray.
        for part in chain.parts:
            predictor = _fit_unknowns(target, part, predictor, mean_only=True)[1]
    for done in range(1 if normal and not several else _MOST_ROUNDS):
        before = margins[0].copy()
        for part in chain.parts:
            if not normal:
                stand_in, predictor = _fit_unknowns(target, part, predictor)
            if not math.isfinite(part.centre()):
                raise UnsupportedError("no starting point with a finite density was found")
            margins[0, part.span.parameters] += _fit_parameters(part)
            part.centre()
        if np.abs(margins[0] - before).max(initial=0.0) < 0.15 and done >= several:
            break
    covariance = np.eye(k)
    for part in chain.parts:
        part.centre()
        covariance[np.ix_(part.span.parameters, part.span.parameters)] = _curvature_spread(part)
        part.centre()
    guides = target.approximate(stand_in, *normal_map(target.spans, margins[0], covariance))
    if not normal:
        target.follow_dispersions(guides[-1], predictor)
    return Start(guides, chain.unknowns)


def _centre_of(target: Target, part: Part, stand_in: StandIn) -> Floats:
    """The predictors at the mode under a stand-in."""
    part.tune(part.block.approximate(stand_in, target.prior_tilt, *part.guide[-2:]))
    part.centre()
    return part.block.in_data_order(part.predictor())


def _linearise(target: Target, free: Floats, predictor: Floats, mean_only: bool) -> StandIn:
    """The second-order expansion of each row's log-likelihood."""
    score, scale = target.scores(predictor, free)
    nudges = 1e-5 * np.diag(target.reach[:, 0])[..., None]
    weight = np.array([score - target.scores(predictor + nudge, free)[0] for nudge in nudges])
    weight /= 1e-5 * scale * target.reach[..., None]
    own = weight[0, 0]
    if target.model.likelihood.walled:
        own[:] = np.maximum(own, score[0] ** 2 / scale)
    elif own.min() < -1e-3 * own.max():
        # Outliers under heavy tails curve the wrong way: fall back on Fisher scoring.
        own[:] = np.maximum(own, 0.0).mean()
    for k in range(1, len(weight)):
        # Far from its mode, a dispersion can have a slope but no curvature.
        weight[k, k] = np.maximum(weight[k, k], 0.5 * np.abs(score[k]) / scale)
        weight[k, :k] = weight[:k, k] = 0.0
    score[1:] *= not mean_only
    return target.stand_in(predictor, score / scale, weight, scale)


def _fit_unknowns(
    target: Target, part: Part, predictor: Floats, mean_only: bool = False
) -> tuple[StandIn, Floats]:
    """Newton's method, with each row's step held to a size that cannot overflow."""
    reach, likelihood = 2 * target.reach, target.model.likelihood
    for _ in range(_MOST_NEWTON_STEPS):
        stand_in = _linearise(target, part.guide.margins[0], predictor, mean_only)
        step = _centre_of(target, part, stand_in) - predictor
        if not np.isfinite(step).all():
            break
        step = np.clip(step, -reach, reach)
        step[0] = likelihood.within_walls(predictor[0], step[0])
        predictor = predictor + step
        if np.abs(step / reach).max() < 0.15:
            break
    if likelihood.walled:
        _pull_inside(target, part, stand_in, predictor)
    return stand_in, predictor


def _pull_inside(target: Target, part: Part, stand_in: StandIn, predictor: Floats) -> None:
    """Stiffen the stand-in of each row whose mean it would put out of range."""
    (weight, aim), likelihood, guess = stand_in, target.model.likelihood, target.guess[0]
    margin, least = 0.2 * likelihood.room(guess), 0.01 / likelihood.room(guess) ** 2
    inside = np.clip(predictor[0], likelihood.walls[0] + margin, likelihood.walls[1] - margin)
    for _ in range(40):
        room = likelihood.room(_centre_of(target, part, stand_in)[0])
        if not (outside := room < 0.3 * likelihood.room(inside)).any():
            return
        weight[0, 0, outside] = np.maximum(4 * weight[0, 0], least)[outside]
        aim[0, outside] = inside[outside]


def _objective(own: Floats, part: Part) -> tuple[float, Floats]:
    """Minus the log density at z = 0, and its gradient by forward differences."""
    position, values = np.zeros(len(part.point.position)), []
    for step in _NUDGE * np.eye(len(own) + 1, len(own), -1):
        position[part.span.first : part.span.last] = own + step
        values.append(part.place(position))
    gradient = np.array([values[0] - other for other in values[1:]]) / _NUDGE
    return (-values[0], gradient) if np.isfinite(gradient).all() else (1e100, np.zeros(len(own)))


def _fit_parameters(part: Part) -> Floats:
    origin = np.zeros(len(part.span.parameters))
    if not len(origin):
        return origin
    tolerance = 0.01 / max(abs(float(part.point.remainder[0])), 1.0)
    found = optimize.minimize(
        _objective,
        origin,
        args=(part,),
        jac=True,
        method="L-BFGS-B",
        options={"ftol": tolerance, "gtol": 0.2, "maxfun": 60 + 2 * len(origin)},
    )
    return np.asarray(found.x, float)


def _curvature_spread(part: Part) -> Floats:
    """The inverse curvature of the parameters, with no SD above 1."""
    k, nudge = len(part.span.parameters), 0.02
    at_mode = _objective(np.zeros(k), part)[1]
    hessian = np.array([_objective(nudge * unit, part)[1] - at_mode for unit in np.eye(k)])
    hessian = hessian.reshape(k, k) / nudge
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return np.asarray((axes / np.maximum(curvature, 1.0)) @ axes.T)
