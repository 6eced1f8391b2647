"""Bayesian mixed models on PyMC and ArviZ."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesmix._version import __version__ as __version__
from bayesmix.errors import BayesmixWarning, ConvergenceWarning, InputError

if TYPE_CHECKING:
    from bayesmix.checks.calibration import calibrate
    from bayesmix.checks.folds import cross_validate
    from bayesmix.coxpotts.model import CoxPotts
    from bayesmix.data.design.pedigree import pedigree_precision
    from bayesmix.data.reading.tables import read_table
    from bayesmix.figures.effects import plot_effects
    from bayesmix.glmm.model import GLMM
    from bayesmix.loading import load
    from bayesmix.nlmm.model import NLMM
    from bayesmix.nlmm.parameters import Parameter
    from bayesmix.primm.model import PRIMM
    from bayesmix.report.any_model import write_report
    from bayesmix.results.comparison import compare
    from bayesmix.results.estimate import Estimate
    from bayesmix.results.fit import Fit
    from bayesmix.results.many import fit_by, fit_chains, simulation_study
    from bayesmix.results.survival import cumulative_incidence
    from bayesmix.steps.laplace_proposal import LaplaceProposal
    from bayesmix.steps.potts import Potts
    from bayesmix.steps.swendsen_wang import SwendsenWang

__all__ = [
    "GLMM",
    "NLMM",
    "PRIMM",
    "BayesmixWarning",
    "ConvergenceWarning",
    "CoxPotts",
    "Estimate",
    "Fit",
    "InputError",
    "LaplaceProposal",
    "Parameter",
    "Potts",
    "SwendsenWang",
    "calibrate",
    "compare",
    "cross_validate",
    "cumulative_incidence",
    "fit_by",
    "fit_chains",
    "load",
    "pedigree_precision",
    "plot_effects",
    "read_table",
    "simulation_study",
    "write_report",
]

# Imported on first use, so that `import bayesmix` loads neither PyMC nor Matplotlib.
_HOMES = {
    "CoxPotts": "coxpotts.model",
    "Estimate": "results.estimate",
    "Fit": "results.fit",
    "GLMM": "glmm.model",
    "LaplaceProposal": "steps.laplace_proposal",
    "NLMM": "nlmm.model",
    "PRIMM": "primm.model",
    "Parameter": "nlmm.parameters",
    "Potts": "steps.potts",
    "SwendsenWang": "steps.swendsen_wang",
    "calibrate": "checks.calibration",
    "cross_validate": "checks.folds",
    "cumulative_incidence": "results.survival",
    "fit_by": "results.many",
    "fit_chains": "results.many",
    "simulation_study": "results.many",
    "plot_effects": "figures.effects",
    "compare": "results.comparison",
    "load": "loading",
    "pedigree_precision": "data.design.pedigree",
    "read_table": "data.reading.tables",
    "write_report": "report.any_model",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "sklearn", "workflow"):
        return import_module(f"bayesmix.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayesmix' has no attribute {name!r}")
    return getattr(import_module(f"bayesmix.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
