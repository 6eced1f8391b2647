"""The further files that a model file names: pedigrees, known matrices and maps."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesmix.data.design.neighbours import read_map_file
from bayesmix.data.design.relation_files import read_matrix, read_pedigree
from bayesmix.errors import InputError

ARGUMENTS = {
    "pedigree": "precision",
    "covariance": "covariance",
    "precision": "precision",
    "neighbours": "neighbours",
}
"""From a table of the model file to the model's argument that it fills."""


@dataclass(frozen=True)
class LinkedFile:
    table: str
    column: str
    path: Path
    options: Mapping[str, Any]

    def load(self) -> Any:
        try:
            if self.table == "neighbours":
                return read_map_file(self.path, f"The neighbours of {self.column}", self.options)
            if self.table == "pedigree":
                return read_pedigree(self.path, self.column, self.options)
            return read_matrix(self.path, self.table == "precision", self.options)
        except InputError as error:
            raise InputError(f"In [{self.table}], the file {self.path.name}: {error}") from error
