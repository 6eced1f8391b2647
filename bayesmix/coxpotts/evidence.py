"""Whether clusters predict better than one regression."""

from dataclasses import dataclass

NO_CLUSTERS = "There is no evidence of clusters"
CANNOT_TELL = "These data cannot tell whether there are clusters"
# Smaller gains are within the error of the standard error (Sivula and others, 2020).
_LEAST_GAIN = 4.0
_LEAST_SE = _LEAST_GAIN / 2
_LEAST_EVENTS = 150


@dataclass(frozen=True)
class ClusterEvidence:
    """The gain in log score over one flexible regression, on rows that were left out."""

    gain: float
    se: float
    n_rows: int
    """How many rows were scored: all, or some thousands."""
    n_unreliable: int
    """With bonds, the rows whose Pareto k is too high in either model."""
    n_events: int = _LEAST_EVENTS
    lead: float = _LEAST_GAIN
    """What the best model with clusters gains alone, where `gain` is of an average of models."""

    @property
    def _bar(self) -> float:
        """The standard errors that a gain needs. An average of poor models gains a little too."""
        return 3 - min(max(self.lead / _LEAST_GAIN, 0.0), 1.0)

    @property
    def _excess(self) -> float:
        return self.gain / max(_LEAST_SE, self.se) - self._bar

    @property
    def _is_close(self) -> bool:
        """Whether clusters would get some weight, on a gain that other runs might not repeat."""
        return -1 < self._excess < 0.5

    @property
    def strength(self) -> float:
        """From 0, a standard error short of the gain that counts as support, to 1 at that gain."""
        return min(max(1 + self._excess, 0.0), 1.0)

    @property
    def supported(self) -> bool:
        """Whether the gain exceeds both 4 and twice its standard error.

        Up to half as much again is needed if no model with clusters has a `lead` of 4.
        """
        return self._excess > 0

    @property
    def answer(self) -> str:
        """One of "yes", "no" or "cannot tell". A no needs 150 events, and rules out a yes."""
        if self.supported:
            return "yes"
        ruled_out = self.gain + 2 * self.se < self._bar * _LEAST_SE
        return "no" if ruled_out and self.n_events >= _LEAST_EVENTS else "cannot tell"

    def __str__(self) -> str:
        score = (
            f"the log score of left-out patients changes by {self.gain:+.1f} (standard error "
            f"{self.se:.1f}, {self.n_rows:,} rows)"
        )
        if self.n_unreliable:
            score += f", though Pareto k marks {self.n_unreliable:,} of the rows as unreliable"
        if self.answer == "no":
            return f"{NO_CLUSTERS}: with them, {score}. One regression will do."
        if self.answer == "cannot tell":
            few = f" Only large differences would show in {self.n_events} events."
            few *= self.n_events < _LEAST_EVENTS
            blend = " That is by an average of models. None with clusters is clearly better alone."
            blend *= self.gain > max(_LEAST_GAIN, 2 * self.se)
            return f"{CANNOT_TELL}: with them, {score}.{blend}{few}"
        return (
            f"Clusters predict better than one flexible regression: {score}. A strong interaction "
            "can also cause this."
        )
