"""Programs keep working: every name, argument and flag in `public_interface.json` stays.

After adding to the interface, run `python -m tests.test_public_interface` to pin the additions.
"""

import inspect
import json
import re
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

import pytest
import typer

from bayesmix.cli import app
from bayesmix.posterior.protocol import Model

PINNED = Path(__file__).with_name("public_interface.json")
MODULES = ["bayesmix", "bayesmix.datasets", "bayesmix.sklearn", "bayesmix.workflow"]
# Users get these from calls, and never import them, so they may move.
RESULTS = [
    "bayesmix.glmm.fit.GLMMFit",
    "bayesmix.primm.fit.PRIMMFit",
    "bayesmix.coxpotts.fit.CoxPottsFit",
    "bayesmix.mixed.estimate.MixedEstimate",
    "bayesmix.primm.estimate.PRIMMEstimate",
    "bayesmix.glmm.classical.estimate.GLMMEstimate",
    "bayesmix.nlmm.estimate.NLMMEstimate",
    "bayesmix.glmm.classical.comparison.EstimatorComparison",
    "bayesmix.checks.validation.CrossValidation",
    "bayesmix.checks.calibration.Calibration",
    "bayesmix.steps.tasks.Outcomes",
    "bayesmix.workflow.screening.Screening",
    "bayesmix.workflow.wald.TermSelection",
    "bayesmix.workflow.subsets.RandomComparison",
]
# How results and checks reach a model, and how PyMC reaches a step.
INTERNAL = {*dir(Model), "kind", "announce", "quantities", "prediction_draws", "rows_to_predict"}
INTERNAL |= {"start_chain", "transition_state", "set_rng", "setup_chain", "stats_dtypes_shapes"}
INTERNAL |= {"competence", "rv_op", "rv_type", "logp", "support_point"}
INTERNAL -= {"fit", "data", "with_data", "pymc"}


def arguments(function):
    signature = inspect.signature(function)
    kept = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    marks = {inspect.Parameter.KEYWORD_ONLY: ":"}
    return [marks.get(p.kind, "") + re.sub(r"<.*>", "...", str(p)) for p in kept]


def members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("bayesmix")]
    names = {member for base in ours for member in vars(base) if not member.startswith("_")}
    if is_dataclass(kind):
        names |= {field.name for field in fields(kind) if not field.name.startswith("_")}
    hidden = INTERNAL if hasattr(kind, "with_data") else INTERNAL - set(dir(Model))
    found = {member: getattr(kind, member, None) for member in names - hidden}
    return {
        f"{name}.{member}": arguments(value)
        if inspect.isfunction(value) or inspect.ismethod(value)
        else None
        for member, value in found.items()
        if not re.fullmatch(r"set_\w+_request", member)
    }


def interface():
    """From each name to its arguments. A colon marks one that is keyword-only."""
    found = {}
    for module in map(import_module, MODULES):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            is_class = inspect.isclass(value)
            if is_class and issubclass(value, Exception):
                found[name] = [base.__name__ for base in value.__bases__]
                continue
            found[name] = arguments(value.__init__ if is_class else value)
            found |= members(name, value) if is_class else {}
    # Users name these two classes, but never construct them.
    found["bayesmix.Fit"] = found["bayesmix.Estimate"] = None
    found["bayesmix.Potts"] = arguments(import_module("bayesmix").Potts.__new__)[1:]
    for path in RESULTS:
        module, _, name = path.rpartition(".")
        own = members(name, getattr(import_module(module), name))
        found |= {
            key: value
            for key, value in own.items()
            if value != found.get(f"bayesmix.Fit.{key.split('.')[1]}", 0) or "Fit" not in name
        }
    for name, command in typer.main.get_command(app).commands.items():
        found[f"$ bayesmix {name}"] = [
            f":{flag}=" if flag.startswith("-") else flag for p in command.params for flag in p.opts
        ]
    return dict(sorted(found.items()))


def still_works(old, new):
    """Whether every call that `old` allowed means the same under `new`."""
    if old is None or new is None:
        return old is new
    before, after = ([a for a in each if a[0] not in ":*"] for each in (old, new))
    named = {a.lstrip(":") for a in new}
    added = named - {a.lstrip(":") for a in old}
    return (
        after[: len(before)] == before
        and all(a.lstrip(":") in named for a in old)
        and all("=" in a or a.startswith("*") for a in added)
    )


def broken(now):
    pinned = json.loads(PINNED.read_text(encoding="utf-8"))
    return [
        name for name, old in pinned.items() if name not in now or not still_works(old, now[name])
    ]


def test_nothing_pinned_has_gone_or_changed():
    assert not broken(interface())


def test_everything_public_is_pinned():
    assert interface() == json.loads(PINNED.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("new", "works"),
    [
        (["a", "b=1", "c=2", ":d=3"], True),
        (["b=1", "a", ":c=2"], False),
        (["a", "b=2", ":c=2"], False),
        (["a", "b=1"], False),
        (["a", ":b=1", ":c=2"], False),
        (["a", "b=1", ":c=2", ":d"], False),
    ],
)
def test_a_break_is_told_from_an_addition(new, works):
    assert still_works(["a", "b=1", ":c=2"], new) is works


if __name__ == "__main__":
    if PINNED.exists() and (names := broken(interface())):
        raise SystemExit(f"These would break programs: {', '.join(names)}")
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
