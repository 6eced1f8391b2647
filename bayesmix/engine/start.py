"""The Laplace approximation from which warm-up starts."""

import math

import numpy as np
from scipy import optimize

from bayesmix.arrays import Floats
from bayesmix.engine.chain import Chain
from bayesmix.engine.latent import unconstrain
from bayesmix.engine.target import Target
from bayesmix.kernels.density import Approximation
from bayesmix.kernels.rows import StandIn
from bayesmix.running.sampled import UnsupportedError

_NUDGE = 1e-4
_MOST_ROUNDS = 8
_MOST_NEWTON_STEPS = 12


def laplace_approximation(target: Target) -> Approximation:
    """Alternate between the mode of the unknowns and that of the parameters.

    Only a rough answer is needed: warm-up refines it, and no answer biases the draws.
    """
    model, k = target.model, target.n_parameters
    free = unconstrain(model.start, model.bounds)
    margins = np.array([free, np.ones(k), np.zeros(k)])
    weights = target.problem.rows.response[1] if target.normal_response else target.guess[0] * 0 + 1
    exact = StandIn(np.eye(len(target.guess))[..., None] * weights, target.guess)
    # Nothing here is random; the kernel merely wants a generator.
    chain = Chain(target, target.approximate(exact, np.eye(k), margins), np.random.default_rng(0))
    predictor = target.guess
    for _ in range(1 if target.normal_response else _MOST_ROUNDS):
        if not target.normal_response:
            predictor = _fit_unknowns(chain, predictor)
        if not math.isfinite(_evaluate(chain, np.zeros(k))):
            raise UnsupportedError("no starting point with a finite density was found")
        step = _fit_parameters(chain)
        margins[0] += step
        if np.abs(step).max(initial=0.0) < 0.15:
            break
    guide = with_spread(chain.guide, margins[0], _curvature_spread(chain))
    if not target.normal_response:
        target.follow_dispersions(guide, predictor)
    return guide


def with_spread(guide: Approximation, mean: Floats, covariance: Floats) -> Approximation:
    """Set `mixing` and `margins` so that t is standard normal for these normal parameters."""
    sd = np.sqrt(np.diag(covariance))
    mixing = np.ascontiguousarray(np.linalg.cholesky(covariance / np.outer(sd, sd)))
    return guide._replace(mixing=mixing, margins=np.array([mean, sd, np.zeros(len(sd))]))


def _evaluate(chain: Chain, t: Floats) -> float:
    chain.set_position(np.concatenate([t, np.zeros(chain.target.n_unknowns)]))
    return chain.log_density()


def _linearise(chain: Chain, predictor: Floats) -> StandIn:
    """The second-order expansion of each row's log-likelihood."""
    target, free = chain.target, chain.guide.margins[0]
    score, scale = target.scores(predictor, free)
    nudges = 1e-5 * np.diag(target.reach[:, 0])[..., None]
    weight = np.array([score - target.scores(predictor + nudge, free)[0] for nudge in nudges])
    weight /= 1e-5 * scale * target.reach[..., None]
    own = weight[0, 0]
    if target.model.likelihood.positive:
        own[:] = np.maximum(own, score[0] ** 2 / scale)
    elif own.min() < -1e-3 * own.max():
        # Outliers under heavy tails curve the wrong way: fall back on Fisher scoring.
        own[:] = np.maximum(own, 0.0).mean()
    for k in range(1, len(weight)):
        # Far from its mode, a dispersion can have a slope but no curvature.
        weight[k, k] = np.maximum(weight[k, k], 0.5 * np.abs(score[k]) / scale)
        weight[k, :k] = weight[:k, k] = 0.0
    return target.stand_in(predictor, score / scale, weight, scale)


def _fit_unknowns(chain: Chain, predictor: Floats) -> Floats:
    """Newton's method, with each row's step held to a size that cannot overflow."""
    target, guide = chain.target, chain.guide
    reach = 2 * target.reach
    for _ in range(_MOST_NEWTON_STEPS):
        chain.guide = target.approximate(_linearise(chain, predictor), guide.mixing, guide.margins)
        _evaluate(chain, np.zeros(target.n_parameters))
        step = chain.predictor() - predictor
        if not np.isfinite(step).all():
            break
        step = np.clip(step, -reach, reach)
        if target.model.likelihood.positive:
            step[0] = np.maximum(step[0], -0.5 * predictor[0])
        predictor = predictor + step
        if np.abs(step / reach).max() < 0.15:
            break
    if target.model.likelihood.positive:
        _pull_inside(chain, predictor)
    return predictor


def _pull_inside(chain: Chain, predictor: Floats) -> None:
    """Stiffen the stand-in of each row whose mean it would put out of range."""
    target, (weight, aim) = chain.target, chain.guide.rows
    inside, least = np.maximum(predictor[0], 0.2 * target.guess[0]), 0.01 / target.guess[0] ** 2
    for _ in range(40):
        if not (outside := chain.predictor()[0] < 0.3 * inside).any():
            return
        weight[0, 0, outside] = np.maximum(4 * weight[0, 0], least)[outside]
        aim[0, outside] = inside[outside]
        chain.guide = target.approximate(
            StandIn(weight, aim), chain.guide.mixing, chain.guide.margins
        )
        _evaluate(chain, np.zeros(target.n_parameters))


def _objective(t: Floats, chain: Chain) -> tuple[float, Floats]:
    """Minus the log density at z = 0, and its gradient by forward differences."""
    value, *near = (_evaluate(chain, t + step) for step in _NUDGE * np.eye(len(t) + 1, len(t), -1))
    gradient = np.array([value - other for other in near]) / _NUDGE
    return (-value, gradient) if np.isfinite(gradient).all() else (1e100, np.zeros(len(t)))


def _fit_parameters(chain: Chain) -> Floats:
    origin = np.zeros(chain.target.n_parameters)
    if not len(origin):
        return origin
    tolerance = 0.01 / max(abs(chain.log_density()), 1.0)
    found = optimize.minimize(
        _objective,
        origin,
        args=(chain,),
        jac=True,
        method="L-BFGS-B",
        options={"ftol": tolerance, "gtol": 0.2, "maxfun": 60 + 2 * len(origin)},
    )
    return np.asarray(found.x, float)


def _curvature_spread(chain: Chain) -> Floats:
    """The inverse curvature of the parameters, with no SD above 1."""
    k, nudge = chain.target.n_parameters, 0.02
    at_mode = _objective(np.zeros(k), chain)[1]
    hessian = np.array([_objective(nudge * unit, chain)[1] - at_mode for unit in np.eye(k)])
    hessian = hessian.reshape(k, k) / nudge
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return np.asarray((axes / np.maximum(curvature, 1.0)) @ axes.T)
