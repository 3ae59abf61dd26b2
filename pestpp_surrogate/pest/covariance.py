"""Reads `parcov` and `obscov` in all their formats, and keeps blocks as blocks.

pyEMU allocates the full square matrix even for a diagonal, and honours `std_multiplier`, which
pestpp-ies ignores.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Floats, Ints
from ..errors import InputError, refuse
from ..text import locate, read_lines
from . import binary
from .ensembles import columns_of, read_ensemble
from .tables import numbers, refuse_repeats, words

_Matrix = tuple[list[str], scipy.sparse.csr_array]


@dataclass(frozen=True)
class Covariance:
    sd: Floats
    """NaN for a name that the file lacks."""
    blocks: list[tuple[Ints, Floats]]
    """Places that are correlated, and their correlation matrix."""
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
        listed, matrix = _read_matrix(path)
    refuse_repeats(listed, path, "names")
    places = pd.Index(listed).get_indexer(names)
    present = np.flatnonzero(places >= 0)
    matrix = matrix[places[present]][:, places[present]]
    variance = matrix.diagonal()
    refuse(
        names[present[~(variance > 0)]], path, "variances that are not positive", "Correct them."
    )
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{path}: holds values that are not finite numbers. Correct them.")
    sd = np.full(len(names), np.nan)
    sd[present] = np.sqrt(variance)
    matrix.eliminate_zeros()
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
    if not np.allclose(correlation, correlation.T, atol=1e-4):
        raise InputError(f"{path}: the block of {name} is not symmetric. Write the full matrix.")
    try:
        # The slack forgives the rounding of a matrix that was written as text.
        np.linalg.cholesky(correlation + 1e-3 * np.eye(len(correlation)))
    except np.linalg.LinAlgError:
        raise InputError(
            f"{path}: the block of {name} is not positive definite, so it is no covariance. "
            "Check its off-diagonal values."
        ) from None
    return correlation


def _read_matrix(path: Path) -> _Matrix:
    suffix = path.suffix.lower()
    if suffix == ".csv":
        table = read_ensemble(path)
        return list(table.index), scipy.sparse.csr_array(
            columns_of(table, table.index, path, "columns")
        )
    if suffix not in binary.SUFFIXES:
        return _read_text_matrix(path)
    return _squared(*binary.read_binary(path), path)


def _squared(rows: list[str], columns: list[str], values: object, path: Path) -> _Matrix:
    refuse_repeats(columns, path, "names")
    refuse(sorted(set(rows) ^ set(columns)), path, "names on only one side", "Make it square.")
    return rows, scipy.sparse.csr_array(values)[:, pd.Index(columns).get_indexer(pd.Index(rows))]


def _read_text_matrix(path: Path) -> _Matrix:
    text = "\n".join(line for line in read_lines(path) if not line.lstrip().startswith("#"))
    body, *lists = text.lower().split("*")
    values = numbers(body.replace(",", " ").split())
    names = [section.partition("\n")[2].split() for section in lists]
    if len(values) >= 3 and names and all(len(side) == values[0] == values[1] for side in names):
        size, entries = len(names[0]), values[3:]
        if values[2] == -1 and len(entries) == size:
            return names[0], scipy.sparse.diags_array(entries).tocsr()
        if len(entries) == size**2:
            return _squared(names[0], names[-1], entries.reshape(size, size), path)
    raise InputError(
        f"{path}: its values or names do not match the sizes on its first line. It needs 'rows "
        "columns code', the values with decimal points, '* row and column names' and the names."
    )


def _read_uncertainty(
    path: Path, folder: Path, order: pd.Index, files: list[Path], notes: list[str]
) -> _Matrix:
    parts: list[_Matrix] = []
    kind, entries = "", list[tuple[str, str, str]]()
    for count, line in enumerate(read_lines(path), 1):
        cells, where = words(line.split("#")[0]), f"{path}, line {count}"
        if not cells:
            continue
        key = cells[0].lower()
        if key == "start" and not kind and len(cells) > 1:
            kind, entries = cells[1].lower(), []
        elif key == "end" and kind in ("standard_deviation", "covariance_matrix"):
            if any(name == "std_multiplier" for name, _, _ in entries):
                notes.append(f"{path.name}: std_multiplier has no effect, as in pestpp-ies.")
            if kind == "covariance_matrix":
                parts.append(_matrix_block(path, folder, entries, order, files))
            elif sd := {e[0]: _value(*e) for e in entries if e[0] != "std_multiplier"}:
                refuse_repeats([e[0] for e in entries], path, "names")
                parts.append(
                    (list(sd), scipy.sparse.diags_array(np.square([*sd.values()])).tocsr())
                )
            kind = ""
        elif kind and len(cells) > 1 and key not in ("start", "end"):
            entries.append((key, cells[1], where))
        elif kind or key in ("start", "end"):
            raise InputError(
                f"{where}: cannot read '{line.strip()}'. Use 'name value' lines between START and "
                "END of STANDARD_DEVIATION or COVARIANCE_MATRIX."
            )
    if kind or not parts:
        raise InputError(f"{path}: a block has no END, or there is no block. Complete the file.")
    matrix = scipy.sparse.block_diag([part[1] for part in parts], format="csr")
    return [name for part in parts for name in part[0]], scipy.sparse.csr_array(matrix)


def _matrix_block(
    path: Path,
    folder: Path,
    entries: list[tuple[str, str, str]],
    order: pd.Index,
    files: list[Path],
) -> _Matrix:
    def find(name: str) -> Path:
        return locate(folder if locate(folder, name).exists() else path.parent, name)

    given = {key: text for key, text, _ in entries}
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
    names, matrix = _read_matrix(files[-1])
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
    if not 0 <= value < np.inf:
        raise InputError(f"{where}: {key} is '{text}'. Make it a positive number.")
    return value
