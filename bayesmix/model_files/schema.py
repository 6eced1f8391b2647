"""Model files: a model, its data and its sampler's settings, in TOML."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

from bayesmix.data.table.factors import level_label
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError
from bayesmix.model_files.linked import ARGUMENTS, LinkedFile
from bayesmix.model_files.loose import as_wanted, known_keys, unquoted
from bayesmix.model_files.source import DataSource
from bayesmix.model_files.toml_text import MAX_BYTES, parse_toml

FORMAT_VERSION = 1

Keys = Mapping[str, type | tuple[type, ...]]
_NUMBER = (int, float)


@dataclass(frozen=True)
class ModelKind:
    class_name: str
    """The model's public name in `bayesmix`."""
    arguments: Keys
    """What its constructor takes from the file, besides the formula, priors and data."""
    required: tuple[str, ...] = ()


KINDS = {
    "glmm": ModelKind(
        "GLMM",
        {
            "family": str,
            "link": str,
            "missing": str,
            "event": (str, int),
            "categories": list,
            "scale": dict,
            "sigma": (str, *_NUMBER),
            "weights": str,
            "Z": dict,
            "contrasts": dict,
            "pedigree": dict,
            "covariance": dict,
            "precision": dict,
            "neighbours": dict,
        },
    ),
    "primm": ModelKind(
        "PRIMM",
        {
            "exposure": str,
            "stratum": (str, bool),
            "unit": (str, list),
            "arm": str,
            "missing": str,
            "neighbours": dict,
        },
    ),
    "coxpotts": ModelKind(
        "CoxPotts",
        {
            "intervals": (int, list),
            "partition": str,
            "hazard": str,
            "graph": (str, list),
            "colours": int,
            "temperature": _NUMBER,
            "neighbours": int,
            "bandwidth": _NUMBER,
            "metric": dict,
            "densities": bool,
            "smooth": list,
            "flexible": bool,
            "tuning_seed": int,
            "pseudo_weight": _NUMBER,
            "pseudo_time": _NUMBER,
            "event": int,
            "rounding": str,
            "resolution": _NUMBER,
            "missing": str,
        },
    ),
    "nlmm": ModelKind(
        "NLMM",
        {
            "group": str,
            "parameters": dict,
            "error": (str, dict),
            "family": str,
            "covariance": (str, list),
            "limit": (str, *_NUMBER),
            "below": str,
            "event": str,
            "categories": list,
            "time": str,
            "system": str,
            "doses": (bool, dict),
            "occasions": dict,
            "missing": str,
        },
        required=("group", "parameters"),
    ),
}

_TOP: Keys = {
    "version": int,
    "model": str,
    "title": str,
    "source": str,
    "formula": (str, list),
    "data": dict,
    "priors": dict,
    "fit": dict,
}
_READING: Keys = {
    "encoding": str,
    "separator": str,
    "decimal": str,
    "sheet": str,
    "header_row": int,
    "missing_values": list,
    "text": (str, list),
    "date_order": str,
}
_PEDIGREE: Keys = {"animal": str, "sire": str, "dam": (str, bool)}
_DATA: Keys = {"path": str, "dataset": str, "subset": str, "levels": dict, **_READING}
_FIT: Keys = {
    "draws": int,
    "tune": int,
    "chains": int,
    "cores": int,
    "seed": int,
    "sampler": str,
    "thin_effects": int,
}
_TYPE_NAMES: Mapping[object, str] = {
    str: "text in quotes",
    int: "a whole number",
    bool: "true or false",
    dict: "a table",
    list: "a list",
    _NUMBER: "a number",
    (str, *_NUMBER): "a number or text in quotes",
    (str, bool): "text in quotes, true or false",
    (str, int): "text in quotes or a whole number",
    (str, dict): "text in quotes or a table",
    (bool, dict): "true, false or a table",
    (int, list): "a whole number or a list",
    (str, list): "text in quotes or a list",
}


@dataclass(frozen=True)
class ModelFile:
    kind: ModelKind
    arguments: Mapping[str, Any]
    """For the model's constructor, which checks their meaning."""
    data: DataSource
    fit_options: Mapping[str, Any]
    title: str = ""
    source: str = ""
    linked: Sequence[LinkedFile] = ()

    def inputs(self) -> list[Path]:
        """The files from which the model is built."""
        own = [self.data.location] if isinstance(self.data.location, Path) else []
        return [*own, *(file.path for file in self.linked)]

    def build(self) -> Any:
        """Read the data and the linked files, and give the model."""
        data, arguments = self.data.load(), dict(self.arguments)
        for file in self.linked:
            name = ARGUMENTS[file.table]
            arguments[name] = {**arguments.get(name, {}), file.column: file.load()}
        module = import_module(f"bayesmix.{self.kind.class_name.lower()}.model")
        return getattr(module, self.kind.class_name)(data=data, **arguments)


def read_model_file(path: str | PathLike[str]) -> ModelFile:
    """Read and check a model file. Its data are not loaded yet."""
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the model file {file}: {error.strerror}.") from error
    try:
        return parse_model_file(content, file.parent)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error


def parse_model_file(content: bytes, folder: Path) -> ModelFile:
    """Any bytes give a model file or `InputError`. Paths are relative to `folder`."""
    top = known_keys(parse_toml(content), _TOP)
    # The version and kind decide which keys exist, so they are checked first.
    first = {"version": top.get("version", FORMAT_VERSION), "model": top.get("model", "glmm")}
    version, name = _checked(first, _TOP, "").values()
    if version != FORMAT_VERSION:
        raise InputError(
            f"It has format version {version}, but this bayesmix reads version {FORMAT_VERSION}."
        )
    if (kind := KINDS.get(name.strip().lower())) is None:
        raise InputError(f"There is no model {name!r}.{_choices(name, KINDS)}")

    keys = {**_TOP, **kind.arguments}
    homes = dict.fromkeys(keys, "") | dict.fromkeys(_DATA, "data") | dict.fromkeys(_FIT, "fit")
    top = _checked(top, keys, "", homes)
    data = _checked(top.get("data", {}), _DATA, "data", homes)
    fit = _checked(top.get("fit", {}), _FIT, "fit", homes)
    priors = _flattened(top.get("priors", {}))
    for label, prior in priors.items():
        _checked({label: prior}, {label: str}, "priors")
    if "formula" not in top:
        raise InputError('It needs a formula above its first table: formula = "y ~ x + (1 | g)".')
    if absent := [key for key in kind.required if key not in top]:
        raise InputError(f"The model {name!r} needs {absent[0]!r}.")

    linked = _take_linked(top, folder)
    arguments = {
        key: _flattened(top[key])
        if isinstance(top[key], dict) and key != "parameters"
        else top[key]
        for key in ("formula", *kind.arguments)
        if key in top
    }
    _unquote_within(arguments)
    return ModelFile(
        kind,
        arguments | ({"priors": priors} if priors else {}),
        _data_source(data, folder),
        fit,
        top.get("title", ""),
        top.get("source", ""),
        linked,
    )


def _take_linked(top: dict[str, Any], folder: Path) -> list[LinkedFile]:
    """Remove the entries that name files. Only neighbours may instead be listed in place."""
    linked: list[LinkedFile] = []
    for table in [name for name in ARGUMENTS if isinstance(top.get(name), dict)]:
        keys = {"path": str, **_READING, **(_PEDIGREE if table == "pedigree" else {})}
        for column, own in top.pop(table).items():
            entry = known_keys(own, keys) if isinstance(own, dict) else {"path": own}
            if isinstance(entry.get("path"), str) and (column != "path" or table == "neighbours"):
                options = _checked(entry, keys, f"{table}.{column}")
                path = _located(options.pop("path"), folder)
                linked.append(LinkedFile(table, column, path, options))
            elif table == "neighbours" and not isinstance(own, str):
                top.setdefault(table, {})[column] = own
            else:
                raise InputError(
                    f'[{table}] gives a file for a column of the data, as in site = "sites.csv", '
                    f"but {column!r} does not."
                )
    related = [file.column for file in linked if file.table != "neighbours"]
    if twice := [column for column in related if related.count(column) > 1]:
        raise InputError(f"{twice[0]!r} may have only one pedigree, covariance or precision.")
    return linked


def _unquote_within(arguments: dict[str, Any]) -> None:
    """Where a list or a table holds numbers, and never labels."""
    if "intervals" in arguments:
        arguments["intervals"] = unquoted(arguments["intervals"])
    if "metric" in arguments:
        arguments["metric"] = {name: unquoted(x) for name, x in arguments["metric"].items()}
    for own in arguments.get("parameters", {}).values():
        if isinstance(own, dict):
            own.update({key: unquoted(x) for key, x in own.items()})


def _checked(
    values: Mapping[str, Any], keys: Keys, table: str, homes: Mapping[str, str] | None = None
) -> dict[str, Any]:
    def place(table: str) -> str:
        return f"under [{table}]" if table else "above the first table"

    found = known_keys(values, keys)
    for key, given in found.items():
        if key not in keys:
            if homes and key in homes:
                raise InputError(f"{key!r} belongs {place(homes[key])}, not {place(table)}.")
            raise InputError(f"Unknown key {key!r} {place(table)}.{_choices(key, keys)}")
        # Not isinstance, for which `true` is a whole number.
        kinds = allowed if isinstance(allowed := keys[key], tuple) else (allowed,)
        if type(value := as_wanted(given, kinds)) not in kinds:
            wanted = f"a table, headed [{key}]" if keys[key] is dict else _TYPE_NAMES[keys[key]]
            seen = _TYPE_NAMES[type(value)] if isinstance(value, dict | list) else _shown(value)
            raise InputError(f"{key!r} {place(table)} must be {wanted}, not {seen}.")
        if isinstance(value, int) and abs(value) >= 2**128:
            raise InputError(f"{key!r} {place(table)} is too large.")
        found[key] = value
    return found


def _shown(value: object) -> str:
    if isinstance(value, int) and abs(value) >= 2**128:
        return "a number"
    return repr(value) if isinstance(value, str) else str(value).lower()


def _choices(word: str, choices: Mapping[str, Any]) -> str:
    return suggestion(word, choices) or f" The choices are {listing(list(choices), 20)}."


def _flattened(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML reads the unquoted label ph.ecog as a table in a table."""
    flat: dict[str, Any] = {}
    pending = list(table.items())[::-1]
    while pending:
        key, value = pending.pop()
        if isinstance(value, dict) and value:
            pending += [(f"{key}.{part}", inner) for part, inner in value.items()][::-1]
        elif key in flat:
            raise InputError(f"{key!r} is given twice.")
        else:
            flat[key] = value
    return flat


def _data_source(table: Mapping[str, Any], folder: Path) -> DataSource:
    if ("path" in table) == ("dataset" in table):
        raise InputError('[data] needs either path = "my_data.csv" or dataset = "lme4::cbpp".')
    levels = {
        name: _level_labels(name, values)
        for name, values in _flattened(table.get("levels", {})).items()
    }
    reading = {key: table[key] for key in _READING if key in table}
    if not all(map(_is_label, reading.get("missing_values", []))):
        raise InputError('missing_values must list cells, such as ["NA", "-999"].')
    if "dataset" in table:
        if reading:
            raise InputError(f"{next(iter(reading))!r} applies to a path, not to a dataset.")
        return DataSource(table["dataset"].strip(), {}, levels, table.get("subset"))
    return DataSource(_located(table["path"], folder), reading, levels, table.get("subset"))


def _located(path: str, folder: Path) -> Path:
    path = path.strip().replace("\\", "/")
    if not path or "\0" in path:
        raise InputError(f"{path!r} is not the path of a data file.")
    return Path(path).expanduser() if path.startswith("~/") else folder / path


def _level_labels(name: str, values: object) -> list[str]:
    if not (isinstance(values, list) and values and all(map(_is_label, values))):
        raise InputError(f'The levels of {name!r} must be a list, such as ["low", "high"].')
    labels = [level_label(value) for value in values]
    if len(set(labels)) < len(labels):
        raise InputError(f"The levels of {name!r} name a level twice.")
    return labels


def _is_label(value: object) -> bool:
    return isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 2**128)
