"""Events in one trial or in several: Bernoulli and binomial."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.missing import on_complete_rows
from bayesmix.data.design.responses import read_binary, read_counts
from bayesmix.data.formula.expressions import Evaluator
from bayesmix.data.formula.reading import read_formula
from bayesmix.data.formula.syntax import column_names
from bayesmix.data.table.frames import select_columns
from bayesmix.engine.latent import Likelihood
from bayesmix.errors import InputError
from bayesmix.families.base import Coding, Family, Given, Kind
from bayesmix.families.links import log_tails, symbolic_log_tails
from bayesmix.kernels.compiling import inlined
from bayesmix.kernels.elementary import erfcx, exp, log
from bayesmix.kernels.links import CLOGLOG, LOGIT, PROBIT, tails
from bayesmix.kernels.rows import row_likelihood


@row_likelihood
def _bernoulli_logit(n: int, eta: Floats, y: Floats, _: int, __: Floats, score: Floats) -> float:
    """One logarithm serves a whole block: no factor exceeds 2, so the product is finite."""
    total, product = 0.0, 1.0
    for i in range(n):
        odds = exp(-abs(eta[i]))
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


class Bernoulli(Family):
    """An event or its absence: 0 and 1, false and true, or two labels."""

    name = "bernoulli"
    aliases: ClassVar[tuple[str, ...]] = ("binary",)
    links = ("logit", "probit", "cloglog")
    kind: Kind = "binary"

    def _read(self, coding: Coding) -> Floats:
        values, self.categories = read_binary(self.name, self._single_column(), coding.event)
        return values

    def facts(self) -> dict[str, str]:
        if not self.categories:
            events, trials = self.values.sum(), self.trials.sum()
            return {
                "Events": f"{self.response.columns[0].name}, {events:,.0f} in {trials:,.0f} trials"
            }
        other, event = self.categories
        return {"Event": f"{self.response.text} is {event}, rather than {other}"}

    def likelihood(self) -> Likelihood:
        rows = {"logit": _logit, "probit": _probit, "cloglog": _cloglog}[self.link.name]
        if self.kind == "binary":
            rows = {"logit": _bernoulli_logit, "probit": _bernoulli_probit}.get(
                self.link.name, rows
            )
        guess = self.link.forward((self.values + 0.5) / (self.trials + 1))
        return Likelihood(rows, [self.values, self.trials], guess, concave=True)

    def typical_predictor(self, offset: Floats) -> float:
        share = np.array((self.values.sum() + 0.5) / (self.trials.sum() + 1))
        return float(self.link.forward(share) - offset.mean())

    def observe(self, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
        import pymc as pm

        if self.link.name != "logit":
            log_event, log_other = symbolic_log_tails(self.link, predictor)
            predictor = log_event - log_other
        shared = {"logit_p": predictor, "observed": self.values.astype(int), "dims": "row"}
        if self.kind == "binary":
            pm.Bernoulli(name, **shared)
        else:
            pm.Binomial(name, n=self.trials.astype(int), **shared)

    def variance(self, given: Given) -> Floats:
        return given.trials * np.exp(np.add(*log_tails(self.link, given.predictor)))

    def quadratic_variance(self) -> Floats:
        return -1 / np.maximum(self.trials, 1e-100)

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        chance = self.mean(given)
        if self.kind == "binary":
            return (rng.random(chance.shape) < chance).astype(float)
        return rng.binomial(given.trials.astype(np.int64), chance).astype(float)

    def log_likelihood(self, given: Given, rows: Integers) -> Floats:
        y, n = self.values[rows], self.trials[rows]
        log_event, log_other = log_tails(self.link, given.predictor)
        ways = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
        return y * log_event + (n - y) * log_other + ways

    def cdf(self, given: Given, values: Floats) -> Floats:
        below = 1 - self.mean(given)
        if self.kind != "binary":
            below = special.betainc(np.maximum(given.trials - values, 1), values + 1, below)
        return np.where(values < given.trials, below, 1.0)

    def sides(self, fixed: Floats) -> tuple[Floats, Floats]:
        side = 0.5 * (self.values > 0) + 0.5 * (self.values == self.trials)
        tried = self.trials > 0
        return (fixed, side) if tried.all() else (fixed[tried], side[tried])


class Binomial(Bernoulli):
    """cbind(events, others); or, as in lme4, one binary column."""

    name = "binomial"
    aliases = ()

    def _read(self, coding: Coding) -> Floats:
        if self.response.function != "cbind":
            return super()._read(coding)
        if len(self.response.columns) != 2:
            raise InputError(f"{self.response.text} must be cbind(successes, failures).")
        self.kind = "binomial"
        events = read_counts(self.name, self.response.columns[0])
        what = "a whole number, 0 or more (there cannot be more successes than trials)"
        self.trials = events + read_counts(self.name, self.response.columns[1], what)
        return events

    def new_trials(self, formula: str, new: Any) -> Floats | None:
        """In cbind(y, n - y) the column y cancels, so new rows need not have it."""
        if self.kind == "binary":
            return None
        parts = read_formula(formula).response_parts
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
