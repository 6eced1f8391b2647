"""Events in one trial or in several: Bernoulli and binomial."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.data.design.arrays import Response
from bayesmix.data.design.building import Design
from bayesmix.data.design.missing import on_complete_rows
from bayesmix.data.design.responses import read_binary, read_counts, read_numbers, require
from bayesmix.data.formula.expressions import Evaluator
from bayesmix.data.formula.syntax import Name, column_names
from bayesmix.data.table.frames import select_columns
from bayesmix.engine.latent import Likelihood
from bayesmix.errors import InputError
from bayesmix.families.base import Coding, Given
from bayesmix.families.law import Law
from bayesmix.families.links import log_tails
from bayesmix.kernels.compiling import inlined
from bayesmix.kernels.count_terms import log_factorial
from bayesmix.kernels.elementary import erfcx, exp, log
from bayesmix.kernels.links import CLOGLOG, LOGIT, PROBIT, tails
from bayesmix.kernels.measures import by_row
from bayesmix.kernels.rows import row_likelihood
from bayesmix.posterior.protocol import Kind


@row_likelihood
def _bernoulli_logit(n: int, eta: Floats, y: Floats, _: int, __: Floats, score: Floats) -> float:
    """One logarithm serves a whole block: no factor exceeds 2, so the product is finite."""
    total, product = 0.0, 1.0
    # Two short loops overlap their rows better than one long one.
    for i in range(n):
        score[i] = exp(-abs(eta[i]))
    for i in range(n):
        odds = score[i]
        product *= 1 + odds
        total += y[i] * eta[i] - (eta[i] if eta[i] > 0 else 0.0)
        score[i] = y[i] - (1.0 if eta[i] > 0 else odds) / (1 + odds)
    return total - math.log(product)


@row_likelihood
def _bernoulli_probit(n: int, eta: Floats, y: Floats, _: int, __: Floats, score: Floats) -> float:
    """Each row needs only the tail that it fell in. Short loops keep their values in registers."""
    total = 0.0
    for i in range(n):
        score[i] = 0.5 * erfcx(abs(eta[i]) * math.sqrt(0.5))
    for i in range(n):
        sign, half_square = 2 * y[i] - 1, 0.5 * eta[i] * eta[i]
        likely, bell = sign * eta[i] > 0, exp(-half_square)
        chance = 1 - score[i] * bell if likely else score[i]
        total += log(chance) - (0.0 if likely else half_square)
        score[i] = sign * (bell if likely else 1.0) / (chance * math.sqrt(2 * math.pi))
    return total


@inlined
def _binomial(link: int, n: int, eta: Floats, y: Floats, stride: int, score: Floats) -> float:
    total = 0.0
    for i in range(n):
        log_event, log_other, rise, fall = tails(link, eta[i])
        total += y[i] * log_event + (y[stride + i] - y[i]) * log_other
        score[i] = y[i] * rise - (y[stride + i] - y[i]) * fall
    return total


@row_likelihood
def _logit(n: int, eta: Floats, y: Floats, stride: int, _: Floats, score: Floats) -> float:
    return _binomial(LOGIT, n, eta, y, stride, score)


@row_likelihood
def _probit(n: int, eta: Floats, y: Floats, stride: int, _: Floats, score: Floats) -> float:
    return _binomial(PROBIT, n, eta, y, stride, score)


@row_likelihood
def _cloglog(n: int, eta: Floats, y: Floats, stride: int, _: Floats, score: Floats) -> float:
    return _binomial(CLOGLOG, n, eta, y, stride, score)


@inlined
def log_ways(trials: float, events: float) -> float:
    return log_factorial(trials) - log_factorial(events) - log_factorial(trials - events)


@by_row
def _density(
    n: int, eta: Floats, y: Floats, _: Floats, trials: Floats, __: int, ___: Floats, out: Floats
) -> float:
    for i in range(n):
        log_event, log_other, rise, fall = tails(LOGIT, eta[i])
        out[i] = y[i] * log_event + (trials[i] - y[i]) * log_other
        out[n + i] = y[i] * rise - (trials[i] - y[i]) * fall
    for i in range(n):
        out[i] += log_ways(trials[i], y[i])
    return 0.0


class Bernoulli(Law):
    """An event or its absence: 0 and 1, false and true, or two labels."""

    name = "bernoulli"
    aliases: ClassVar[tuple[str, ...]] = ("binary",)
    links: ClassVar[tuple[str, ...]] = ("logit", "probit", "cloglog", "log", "identity")
    kind: Kind = "binary"
    density, canonical, support, zero = _density, "logit", (-1.0, math.inf), "possible"
    additions: ClassVar[tuple[str, ...]] = ("weights",)

    def _read(self, coding: Coding) -> Floats:
        values, self.categories = read_binary(self.name, self._single_column(), coding.event)
        return values

    def facts(self) -> dict[str, str]:
        if not self.categories:
            name, events, trials = (
                self.response.columns[0].name,
                self.values.sum(),
                self.trials.sum(),
            )
            return {"Events": f"{name}, {events:,.0f} in {trials:,.0f} trials"} | super().facts()
        other, event = self.categories
        return {"Event": f"{self.response.text} is {event}, rather than {other}"} | super().facts()

    def shortcut(self) -> Likelihood | None:
        rows = {"logit": _logit, "probit": _probit, "cloglog": _cloglog}
        if self.kind == "binary":
            rows |= {"logit": _bernoulli_logit, "probit": _bernoulli_probit}
        if not self.textbook:
            return None
        return Likelihood(
            rows[self.link.name], [self.values, self.trials], self.guess(), concave=True
        )

    @property
    def textbook(self) -> bool:
        return self.plain and not (self.walled or self.parameters)

    def columns(self) -> list[Floats]:
        return [self.trials]

    def guess(self) -> Floats:
        guess = super().guess()
        # Between walls, a row's own extreme share would start the predictor outside them.
        return (guess + self.typical_predictor(np.zeros(1))) / 2 if self.walled else guess

    def typical_predictor(self, offset: Floats) -> float:
        share = np.array((self.values.sum() + 0.5) / (self.trials.sum() + 1))
        return float(self.link.forward(share) - offset.mean())

    def in_pymc(self, given: Given) -> tuple[Any, dict[str, Any]] | None:
        import pymc as pm

        if self.walled or self.parameters:
            return None
        odds = given.predictor
        if self.link.name != "logit":
            log_event, log_other = given.maths.log_tails(self.link, odds)
            odds = log_event - log_other
        if self.kind == "binary":
            return pm.Bernoulli, {"logit_p": odds}
        return pm.Binomial, {"logit_p": odds, "n": self.trials.astype(int)}

    def variance(self, given: Given) -> Floats:
        return given.trials * np.exp(np.add(*log_tails(self.link, given.predictor)))

    def quadratic_variance(self) -> Floats:
        return -1 / np.maximum(self.trials, 1e-100)

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        chance = self.mean(given)
        if self.kind == "binary":
            return (rng.random(chance.shape) < chance).astype(float)
        return rng.binomial(given.trials.astype(np.int64), chance).astype(float)

    @staticmethod
    def _log_ways(trials: Floats, events: Floats) -> Floats:
        gammaln = special.gammaln
        return gammaln(trials + 1) - gammaln(events + 1) - gammaln(trials - events + 1)

    def log_density(self, given: Given, values: Floats) -> Any:
        n, (log_event, log_other) = given.trials, given.maths.log_tails(self.link, given.predictor)
        return log_event * values + log_other * (n - values) + self._log_ways(n, values)

    def tail_chance(self, given: Given, values: Floats, upper: bool) -> Floats | None:
        chance, rest = self.mean(given), np.maximum(given.trials - values, 1)
        if self.kind == "binary":
            found = chance if upper else 1 - chance
        else:
            found = special.betainc(
                *((values + 1, rest, chance) if upper else (rest, values + 1, 1 - chance))
            )
        return np.where(values < given.trials, found, float(not upper))

    def sides(self, fixed: Floats) -> tuple[Floats, Floats] | None:
        if not self.plain or self.walled:
            return super().sides(fixed)
        side = 0.5 * (self.values > 0) + 0.5 * (self.values == self.trials)
        tried = self.trials > 0
        return (fixed, side) if tried.all() else (fixed[tried], side[tried])


class Binomial(Bernoulli):
    """cbind(events, others), events | trials(n), or a share with weights; or one binary column."""

    name = "binomial"
    aliases: ClassVar[tuple[str, ...]] = ()
    additions = (*Law.additions, "trials")

    def __init__(self, response: Response, link: str, coding: Coding) -> None:
        super().__init__(*_with_weights_as_trials(response, link, coding))

    def _read(self, coding: Coding) -> Floats:
        response = self.response
        if response.function != "cbind" and "trials" not in response.additions:
            return super()._read(coding)
        self.kind = "binomial"
        what = "a whole number, 0 or more (there cannot be more successes than trials)"
        if "trials" in response.additions:
            events = read_counts(self.name, column := self._single_column())
            self.trials = read_counts(self.name, response.additions["trials"])
            require(self.name, column, events <= self.trials, what)
            return events
        if len(response.columns) != 2:
            raise InputError(f"{response.text} must be cbind(successes, failures).")
        events = read_counts(self.name, response.columns[0])
        self.trials = events + read_counts(self.name, response.columns[1], what)
        return events

    def new_trials(self, design: Design, new: Any) -> Floats | None:
        """In cbind(y, n - y) the column y cancels, so new rows need not have it."""
        if self.kind == "binary":
            return None
        if node := self.response.stated.additions.get("trials"):
            return read_counts(self.name, design.addition(node, new))
        parts = self.response.stated.parts
        unknown = column_names(parts[0])

        def total(frame: pd.DataFrame) -> Floats:
            evaluator = Evaluator(frame, {}, fitting=True)
            columns = [evaluator.scope(p).finite_column(evaluator.value(p)) for p in parts]
            return np.asarray(np.add(*columns))

        def with_events(frame: pd.DataFrame, **filled: float) -> Floats:
            return on_complete_rows(frame.assign(**filled), total, "Simulation needs the trials.")

        known = select_columns(new, [n for n in column_names(*parts) if n not in unknown])
        trials = with_events(known, **dict.fromkeys(unknown, 0.0))
        if not np.allclose(trials, with_events(known, **dict.fromkeys(unknown, 1.0)), 0, 1e-9):
            trials = with_events(select_columns(new, list(column_names(*parts))))
        return read_counts(self.name, pd.Series(trials, known.index, name="the number of trials"))


def _with_weights_as_trials(
    response: Response, link: str, coding: Coding
) -> tuple[Response, str, Coding]:
    """As in R, the weights of a share are its trials."""
    column, additions, nodes = (
        response.columns[0],
        dict(response.additions),
        dict(response.stated.additions),
    )
    if response.function or "trials" in additions or column.dtype.kind not in "biuf":
        return response, link, coding
    if coding.weights is not None:
        additions["trials"], nodes["trials"] = coding.weights, Name(str(coding.weights.name))
    elif "weights" in additions and (column % 1).any():
        additions["trials"], nodes["trials"] = additions.pop("weights"), nodes.pop("weights")
    else:
        return response, link, coding
    trials = read_counts("binomial", additions["trials"], "a whole number of trials")
    events = read_numbers("binomial", column) * trials
    # A share that was stored with few digits still points to one count.
    valid = (
        (np.abs(events - np.rint(events)) <= np.minimum(6e-4 * trials, 0.25))
        & (column >= 0)
        & (column <= 1)
    )
    require(
        "binomial",
        column,
        np.asarray(valid),
        f"a whole number over {additions['trials'].name}, from 0 to 1",
    )
    counts = pd.Series(np.rint(events), column.index, name=column.name)
    stated = replace(response.stated, additions=nodes)
    return (
        replace(response, columns=(counts,), additions=additions, stated=stated),
        link,
        replace(coding, weights=None),
    )
