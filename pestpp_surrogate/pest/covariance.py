"""Reads `parcov` and `obscov` in all their formats, and keeps blocks as blocks.

pyEMU allocates the full square matrix even for a diagonal, and honours `std_multiplier`, which
pestpp-ies ignores.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import ROUNDING_SLACK, Floats, Ints
from ..errors import InputError, noted, refuse
from ..text import locate, read_lines
from .matrices import read_matrix
from .tables import numbers, refuse_repeats, words

_Matrix = tuple[list[str], scipy.sparse.csr_array]
_Entry = tuple[str, str, str]
"""A line of an uncertainty file: its first word in lower case, its second, and where it is."""
_BLOCK_KINDS = ("standard_deviation", "covariance_matrix")
_ASYMMETRY = 1e-4
"""The difference between mirrored correlations that rounding as text can explain."""


@dataclass(frozen=True)
class Covariance:
    sd: Floats
    """NaN for a name that the file lacks. It may be 0."""
    blocks: list[tuple[Ints, Floats]]
    """Positions of the names that are correlated, and their correlation matrix."""
    files: list[Path]
    notes: list[str]


def read_covariance(
    path: Path, folder: Path, names: pd.Index, groups: np.ndarray | None
) -> Covariance:
    """For `names`, in that order; `folder` is the case's.

    With `groups`, correlation between groups is discarded."""
    files, notes = [path], list[str]()
    if path.suffix.lower() == ".unc":
        listed, matrix = _read_uncertainty(path, folder, names, files, notes)
    else:
        listed, matrix = _read_square(path)
    refuse_repeats(listed, path, "names")
    places = pd.Index(listed).get_indexer(names)
    present = np.flatnonzero(places >= 0)
    matrix = matrix[places[present]][:, places[present]]
    variance = matrix.diagonal()
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{path}: holds values that are not finite numbers. Correct them.")
    matrix.eliminate_zeros()
    # A variance of 0 is possible only with no covariance either.
    is_impossible = (variance < 0) | ((variance == 0) & (np.diff(matrix.indptr) > 0))
    refuse(names[present[is_impossible]], path, "variances that are not positive", "Correct them.")
    sd = np.full(len(names), np.nan)
    sd[present] = np.sqrt(variance)
    label = connected_components(matrix, directed=False)[1]
    if groups is not None and len(present):
        split = pd.factorize(pd.MultiIndex.from_arrays([label, groups[present]]))[0]
        if split.max(initial=0) > label.max(initial=0):
            notes.append(
                f"{path.name}: correlation between groups is discarded, as pestpp-ies does; "
                "ies_group_draws(false) keeps it."
            )
        label = split
    blocks: list[tuple[Ints, Floats]] = []
    for number in np.flatnonzero(np.bincount(label) > 1):
        inside = np.flatnonzero(label == number)
        columns = present[inside]
        correlation = matrix[inside][:, inside].toarray() / np.outer(sd[columns], sd[columns])
        blocks.append((columns, _checked(correlation, path, names[columns[0]])))
    return Covariance(sd, blocks, files, notes)


def _checked(correlation: Floats, path: Path, name: str) -> Floats:
    if not np.allclose(correlation, correlation.T, atol=_ASYMMETRY):
        raise InputError(f"{path}: the block of {name} is not symmetric. Write the full matrix.")
    try:
        np.linalg.cholesky(correlation + ROUNDING_SLACK * np.eye(len(correlation)))
    except np.linalg.LinAlgError:
        raise InputError(
            f"{path}: the block of {name} is not positive definite, so it is no covariance. "
            "Check its off-diagonal values."
        ) from None
    return correlation


def _read_square(path: Path) -> _Matrix:
    """With the columns in the order of the rows."""
    matrix = read_matrix(path)
    refuse_repeats(matrix.columns, path, "names")
    order = pd.Index(matrix.columns).get_indexer(pd.Index(matrix.rows))
    missing = [name for name, at in zip(matrix.rows, order, strict=True) if at < 0]
    if path.suffix.lower() != ".csv":
        missing += sorted(set(matrix.columns) - set(matrix.rows))
    refuse(missing, path, "names on only one side", "Make it square.")
    return matrix.rows, matrix.values[:, order]


def _read_uncertainty(
    path: Path, folder: Path, order: pd.Index, files: list[Path], notes: list[str]
) -> _Matrix:
    parts: list[_Matrix] = []
    for kind, entries in _blocks(path):
        listed = [entry for entry in entries if entry[0] != "std_multiplier"]
        if len(listed) < len(entries):
            notes.append(f"{path.name}: std_multiplier has no effect, as in pestpp-ies.")
        if kind == "covariance_matrix":
            parts.append(_matrix_block(path, folder, listed, order, files))
        elif listed:
            parts.append(_sd_block(path, listed, notes))
    if not parts:
        raise InputError(f"{path}: holds no block with values. Complete the file.")
    matrix = scipy.sparse.block_diag([part[1] for part in parts], format="csr")
    return [name for part in parts for name in part[0]], scipy.sparse.csr_array(matrix)


def _blocks(path: Path) -> Iterator[tuple[str, list[_Entry]]]:
    """The kind and the entries of each block. Text between blocks is passed over."""
    kind, entries = "", list[_Entry]()
    for count, line in enumerate(read_lines(path), 1):
        key, value, *_ = [*words(line.split("#")[0]), "", ""]
        key, where = key.lower(), f"{path}, line {count}"
        # A parameter may be called `start` or `end`; a number then follows.
        is_marker = key in ("start", "end") and np.isnan(numbers([value])[0])
        names_a_kind = value.lower() in _BLOCK_KINDS
        if not kind and key == "start" and names_a_kind:
            kind, entries = value.lower(), []
        elif kind and key == "end" and is_marker:
            yield kind, entries
            kind = ""
        elif kind and value and not is_marker:
            entries.append((key, value, where))
        elif (kind and key) or key == "start" or (key == "end" and names_a_kind):
            raise InputError(
                f"{where}: cannot read '{line.strip()}'. Use 'name value' lines between START and "
                "END of STANDARD_DEVIATION or COVARIANCE_MATRIX."
            )
    if kind:
        raise InputError(f"{path}: a block has no END. Complete the file.")


def _sd_block(path: Path, entries: list[_Entry], notes: list[str]) -> _Matrix:
    names, sd = [entry[0] for entry in entries], np.array([_value(*entry) for entry in entries])
    notes += noted(
        f"{path.name}: negative standard deviations, whose sign is dropped as in pestpp-ies",
        (names[at] for at in np.flatnonzero(sd < 0)),
    )
    return names, scipy.sparse.diags_array(sd**2).tocsr()


def _matrix_block(
    path: Path,
    folder: Path,
    entries: list[_Entry],
    order: pd.Index,
    files: list[Path],
) -> _Matrix:
    def find(name: str) -> Path:
        return locate(folder if locate(folder, name).exists() else path.parent, name)

    given = {"file" if key.startswith("file") else key: text for key, text, _ in entries}
    known = {
        "file",
        "variance_multiplier",
        "first_parameter",
        "last_parameter",
        "parameter_list_file",
    }
    refuse(sorted(set(given) - known), path, "unknown keywords", f"Use {', '.join(sorted(known))}.")
    if "file" not in given:
        raise InputError(f"{path}: a COVARIANCE_MATRIX block names no FILE. Add one.")
    files.append(find(given["file"]))
    names, matrix = _read_square(files[-1])
    if "parameter_list_file" in given:
        files.append(find(given["parameter_list_file"]))
        names = " ".join(read_lines(files[-1])).lower().split()
    elif "first_parameter" in given or "last_parameter" in given:
        ends = pd.Index([given.get(f"{end}_parameter", "").lower() for end in ("first", "last")])
        first, last = order.get_indexer(ends)
        names = list(order[first : last + 1]) if min(first, last) >= 0 else []
    if len(names) != matrix.shape[0]:
        raise InputError(
            f"{path}: {len(names)} parameters are named for the {matrix.shape[0]} rows of "
            f"{given['file']}. Correct the list, or the first and last parameter."
        )
    factors = [_value(*entry) for entry in entries if entry[0] == "variance_multiplier"]
    return names, matrix * float(np.prod(factors))


def _value(key: str, text: str, where: str) -> float:
    value = float(numbers([text])[0])
    if not np.isfinite(value):
        raise InputError(f"{where}: {key} is '{text}'. Make it a number with a decimal point.")
    return value
