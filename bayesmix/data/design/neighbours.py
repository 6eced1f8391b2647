"""Which areas of a map touch, from any of the forms in which people keep that."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmix.data.design.relations import read_relationship
from bayesmix.data.reading.decoding import decode
from bayesmix.data.reading.tables import read_relation_table
from bayesmix.data.table.factors import level_label, warn_of_similar_labels
from bayesmix.data.table.frames import column_labels, listing, select_columns
from bayesmix.errors import InputError

_SAVED = "bayesmix_map"
_RESOLUTION = 1500
"""Outlines are kept to one part in this many of the map's width."""


@dataclass(frozen=True, eq=False)
class Neighbours:
    labels: Sequence[str]
    """Sorted, so that the order in which areas were listed changes nothing."""
    links: sparse.csr_array
    outlines: Sequence[Sequence[Any]] = ()
    """For each area, its rings of points, if shapes were given."""

    def to_json(self) -> dict[str, Any]:
        lower = sparse.coo_array(sparse.tril(self.links))
        entries = [x.tolist() for x in (lower.row, lower.col, lower.data)]
        return {_SAVED: entries, "labels": list(self.labels), "outlines": list(self.outlines)}


def read_maps(given: Any) -> dict[str, Neighbours]:
    """The argument `neighbours=`."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError('neighbours must be a dict by column, such as {"county": pairs}.')
    maps = {str(name): _read(own, str(name)) for name, own in (given or {}).items()}
    for name, own in maps.items():
        if not own.links.nnz:
            raise InputError(f"In the neighbours of {name}, no two areas touch.")
        warn_of_similar_labels(f"The map of {name}", own.labels)
    return maps


def _read(given: Any, name: str) -> Neighbours:
    what = f"The neighbours of {name}"
    if isinstance(given, tuple) and len(given) == 2 and hasattr(given[1], "geometry"):
        return _with_outlines(_read(given[0], name), given[1], name)
    if hasattr(given, "geometry") and hasattr(given, "sindex"):
        labels, shapes = _shapes(given, name)
        first, second = shapes.sindex.query(shapes, predicate="intersects")
        pairs = zip(labels[first], labels[second], strict=True)
        return _with_outlines(_from_pairs(pairs, labels), given, name)
    if isinstance(given, str | PathLike):
        return read_map_file(Path(given).expanduser(), what, {})
    if isinstance(given, Neighbours):
        return given
    if isinstance(given, Mapping) and _SAVED in given:
        (row, column, value), labels = given[_SAVED], given["labels"]
        lower = sparse.coo_array((value, (row, column)), shape=(len(labels),) * 2)
        return Neighbours(labels, sparse.csr_array(lower + lower.T), given["outlines"])
    if isinstance(given, Mapping):
        return _from_lists(given, what)
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 2:
        return _from_matrix(given, what)
    if isinstance(given, list | tuple | np.ndarray) and {np.shape(x) for x in given} == {(2,)}:
        return _from_pairs(given)
    if not isinstance(given, pd.DataFrame) and column_labels(given):
        given = select_columns(given, column_labels(given))
    if isinstance(given, pd.DataFrame):
        return _from_table(given, what)
    raise InputError(
        f"{what} must be a table of pairs, a matrix labelled by area, a dict of lists, a "
        "GeoDataFrame, or the path of a .gal or .csv file."
    )


def _from_pairs(pairs: Iterable[Any], others: Iterable[Any] = ()) -> Neighbours:
    """A pair may be listed in either order or both. Beside a missing value stands an island."""
    listed = [[level_label(x) for x in pair if not pd.isna(x) and x != ""] for pair in pairs]
    labels = sorted({*map(level_label, others), *(x for pair in listed for x in pair)})
    place = {label: at for at, label in enumerate(labels)}
    both = {(place[a], place[b]) for pair in listed for a in pair for b in pair if a != b}
    first, second = np.array(sorted(both), np.int64).reshape(-1, 2).T
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(labels),) * 2)
    return Neighbours(labels, links)


def _from_lists(lists: Mapping[Any, Any], what: str) -> Neighbours:
    for area, own in lists.items():
        if isinstance(own, str) or not np.iterable(own):
            raise InputError(f"{what} need a list for each area, but {area!r} has {own!r:.40}.")
    pairs = {(level_label(area), level_label(x)) for area, own in lists.items() for x in own}
    pairs = {(a, b) for a, b in pairs if a != b}
    # With no pair listed twice, each border was simply written once.
    if (lopsided := sorted((a, b) for a, b in pairs if (b, a) not in pairs)) and pairs != set(
        lopsided
    ):
        a, b = lopsided[0]
        raise InputError(f"{what} are not symmetric: {a!r} lists {b!r}, but {b!r} lacks {a!r}.")
    return _from_pairs(pairs, lists)


def _from_matrix(given: Any, what: str) -> Neighbours:
    found = read_relationship(given, False, what.replace("The neighbours", "The neighbour matrix"))
    labels = [level_label(label) for label in found.labels]
    order = np.array(sorted(range(len(labels)), key=labels.__getitem__))
    links = sparse.csr_array(found.matrix - sparse.diags_array(found.matrix.diagonal()))
    links.eliminate_zeros()
    if (entries := links.tocoo()).nnz and entries.data.min() < 0:
        pair = (
            labels[entries.row[entries.data.argmin()]],
            labels[entries.col[entries.data.argmin()]],
        )
        raise InputError(f"{what} have a negative weight for the pair {pair}.")
    return Neighbours(sorted(labels), sparse.csr_array(links[order][:, order]).sorted_indices())


def _from_table(table: pd.DataFrame, what: str) -> Neighbours:
    def labelled(matrix: pd.DataFrame) -> bool:
        rows, columns = (sorted(map(level_label, axis)) for axis in matrix.axes)
        return rows == columns and not isinstance(matrix.index, pd.RangeIndex)

    # As objects, because pandas would take the labels 1, 2, 3 for a plain count of rows.
    first = pd.Index(table.iloc[:, :1].to_numpy(object).ravel(), dtype=object)
    for matrix in (table, table.iloc[:, 1:].set_axis(first)) if table.size else ():
        if labelled(matrix):
            return _from_matrix(matrix, what)
    if table.shape[1] == 2:
        return _from_pairs(table.astype(object).itertuples(index=False))
    if len(table) == table.shape[1]:
        named = isinstance(table.index, pd.RangeIndex)
        return _from_matrix(table.set_axis(table.columns) if named else table, what)
    raise InputError(
        f"{what} need two columns of pairs, or a column for each row, but the table has "
        f"{len(table):,} rows and the columns {listing(column_labels(table))}."
    )


def read_map_file(path: Path, what: str, options: Mapping[str, Any]) -> Neighbours:
    """`options` are those of `read_table`."""
    if path.suffix.lower() == ".gal":
        if odd := sorted(options.keys() - {"encoding"}):
            raise InputError(f"{odd[0]} does not apply to a GAL file.")
        return _from_lists(_read_gal(path, options.get("encoding")), what)
    table, numbered = read_relation_table(path, options)
    heading = column_labels(table)
    if len(heading) == 3 and heading[0] == "rownames" and len(table) != 2:
        table, heading = table.iloc[:, 1:], heading[1:]
    found = _from_table(table, what)
    if len(heading) == 2 and (numbered or set(heading) & set(found.labels)):
        # The file has no heading, and its first line is a pair like the others.
        first = [name for name in heading if name != "column_2"]
        return _from_pairs([first, *table.astype(object).itertuples(index=False)])
    return found


def _read_gal(path: Path, encoding: str | None) -> dict[str, list[str]]:
    """GeoDa's format: a heading, and then each area's name, count of neighbours, and those."""
    try:
        heading, *body = decode(path.read_bytes(), encoding).strip().splitlines() or [""]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    words, lists, at = " ".join(body).rstrip("\x1a").split(), dict[str, list[str]](), 0
    while at < len(words):
        area, count = words[at], "".join(words[at + 1 : at + 2])
        if not count.isdecimal() or at + 2 + int(count) > len(words) or area in lists:
            raise InputError(f"{path} is not a GAL file, or is damaged at the area {area!r}.")
        lists[area], at = words[at + 2 : at + 2 + int(count)], at + 2 + int(count)
    if str(len(lists)) not in heading.split()[:2]:
        raise InputError(f"{path} lists {len(lists):,} areas, but its heading is {heading!r:.60}.")
    return lists


def _shapes(table: Any, name: str) -> tuple[np.ndarray, Any]:
    """The areas are named by the column of that name, or else by the index."""
    names = pd.Series(table[name] if name in table.columns else table.index).map(level_label)
    first = ~names.duplicated().to_numpy()
    shapes = table.geometry
    if not first.all():
        shapes = table[[shapes.name]].dissolve(names.to_numpy(), sort=False).geometry
    if (bad := ~shapes.geom_type.isin(["Polygon", "MultiPolygon"]).to_numpy()).any():
        raise InputError(f"The shape of {name} {names[first].iloc[bad.argmax()]!r} is no polygon.")
    return names.to_numpy(object)[first], shapes


def _with_outlines(found: Neighbours, table: Any, name: str) -> Neighbours:
    (labels, shapes), (left, bottom, right, top) = _shapes(table, name), table.total_bounds
    # A degree of longitude is shorter away from the equator.
    squeeze = np.cos(np.radians((bottom + top) / 2)) if table.crs and table.crs.is_geographic else 1
    unit = max(right - left, top - bottom) / _RESOLUTION
    outlines = {
        label: [
            ((np.array(part.exterior.coords)[:, :2] - (left, bottom)) * (squeeze, 1) / unit)
            .round(1)
            .tolist()
            for part in getattr(shape, "geoms", [shape])
        ]
        for label, shape in zip(labels, (x.simplify(unit) for x in shapes), strict=True)
    }
    if not outlines.keys() & set(found.labels):
        raise InputError(f"The shapes need a column {name!r}, or an index, that names the areas.")
    return replace(found, outlines=[outlines.get(label, []) for label in found.labels])
