"""Reads and writes ensembles: one row per realization, in CSV or binary form.

pyEMU's `from_csv` turns the label `007` into 7, keeps the header's case and changes last bits.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import orjson
import pandas as pd

from ..arrays import Floats
from ..cores import release_memory
from ..errors import InputError, noted, refuse
from ..files import replacing
from . import binary
from .tables import cut_off_notes, fitted, header_names, numbers, read_rows, refuse_repeats

_SUMMARY_LABELS = ("total", "sum", "count", "mean", "average", "std", "stdev", "min", "max")
"""What spreadsheets and pandas call the rows that they add below a table."""


def read_ensemble(path: Path, by_realization: bool = True) -> pd.DataFrame:
    """Lower-case text labels on both axes; NaN where a cell is not a number."""
    return read_input_ensemble(path, by_realization, pd.Index([]))[0]


def read_input_ensemble(
    path: Path, by_realization: bool, known: pd.Index
) -> tuple[pd.DataFrame, list[str]]:
    """The same, with notes. A first column that bears a `known` name holds values, not labels."""
    if path.suffix.lower() in binary.SUFFIXES:
        labels, names, stored = binary.read_binary(path)
        values = stored if isinstance(stored, np.ndarray) else stored.toarray()
        return labelled(values, labels, names, path), []
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: unknown kind of ensemble file. Use .csv, .jcb, .jco or .bin.")
    notes: list[str] = []
    labels, names, values = _read_csv(path, known if by_realization else known[:0], notes)
    if not by_realization:
        labels, names, values = names, labels, values.T
    table = labelled(values, labels, names, path)
    notes += noted(
        f"Rows of {path.name} that look like a summary, but count as realizations",
        table.index[table.index.isin(_SUMMARY_LABELS)],
        "Remove them if they are one.",
    )
    if names:
        notes += cut_off_notes(path, names[-1], values[:, -1])
    return table, notes


def labelled(
    values: Floats, labels: Iterable[object], names: Iterable[object], where: object
) -> pd.DataFrame:
    index = [str(label).strip().lower() for label in labels]
    columns = [str(name).strip().lower() for name in names]
    refuse_repeats(index, where, "realization labels")
    refuse_repeats(columns, where, "names")
    if not index:
        raise InputError(f"{where}: holds no realization. Write it again.")
    return pd.DataFrame(values, index=index, columns=columns, copy=False)


def columns_of(
    ensemble: pd.DataFrame, names: pd.Index, where: object, what: str, *, may_share: bool = False
) -> Floats:
    """The named columns, all of which must be there and finite. They are a copy, unless they
    `may_share` the ensemble's memory."""
    places = ensemble.columns.get_indexer(names)
    transposed = names.isin(ensemble.index).sum() > np.sum(places >= 0)
    remedy = "Its rows hold the names: see ies_csv_by_reals." if transposed else "Add them."
    if not (places >= 0).any() and not transposed:
        remedy = "Its first line must name them, after a first column of realization labels."
    refuse(names[places < 0], where, f"missing {what}", remedy)
    values = ensemble.to_numpy(float)
    if not (may_share and np.array_equal(places, np.arange(values.shape[1]))):
        values = values[:, places]
    rows, columns = np.nonzero(~np.isfinite(values))
    refuse(
        (
            f"{names[c]} of realization {ensemble.index[r]}"
            for r, c in zip(rows[:999], columns, strict=False)
        ),
        where,
        "values that are blank or not finite numbers",
        "Correct them, or remove those realizations.",
    )
    return values


def write_ensemble(
    path: Path,
    labels: list[str],
    names: pd.Index,
    values: Floats,
    digits: int = 20,
    *,
    missing: str = "nan",
) -> None:
    """`missing` is the text for NaN in a CSV file."""
    with replacing(path) as stream:
        if path.suffix.lower() == ".bin":
            binary.write_dense(stream, labels, list(names), values)
        elif path.suffix.lower() in binary.SUFFIXES:
            binary.write_sparse(stream, labels, list(names), values)
        else:
            stream.write((",".join(["real_name", *map(quoted, names)]) + "\n").encode())
            for label, row in zip(labels, values, strict=True):
                stream.write(f"{quoted(label)}{_cells(row, digits, missing)}\n".encode())


def _cells(row: Floats, digits: int, missing: str) -> str:
    """Each after its comma. 17 digits restore a double exactly, and so does the shortest text of
    orjson, which is written ten times as fast."""
    if digits < 17 or not len(row) or np.isinf(row).any():
        return (f",%.{min(digits, 17)}g" * len(row) % tuple(row.tolist())).replace("nan", missing)
    text = orjson.dumps(np.ascontiguousarray(row, float), option=orjson.OPT_SERIALIZE_NUMPY)
    return "," + text[1:-1].decode().replace("null", missing)


def quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if "," in cell or '"' in cell else cell


def _read_csv(path: Path, known: pd.Index, notes: list[str]) -> tuple[list[str], list[str], Floats]:
    rows = read_rows(path)
    header = header_names(next(rows), may_repeat=True) or [""]
    label_at = header.index("real_name") if "real_name" in header else 0
    has_labels = header[label_at] not in known or header.count(header[label_at]) > 1
    named = [at for at, name in enumerate(header) if name and (at != label_at or not has_labels)]
    labels, lines, columns = list[str](), [], np.array(named, int)
    for row in rows:
        cells = fitted(row, len(header))
        if not has_labels:
            labels.append(str(len(labels)))
        elif cells[label_at]:
            labels.append(cells[label_at])
            cells[label_at] = "0"
        else:
            raise InputError(
                f"{row.where}: the row has no label. Give it one or, if it holds units, remove it."
            )
        lines.append(numbers(cells)[columns])
    if not has_labels:
        notes.append(f"{path.name} has no column of labels, so its rows are numbered from 0.")
    values = np.empty((len(labels), len(named)))
    for at in reversed(range(len(labels))):
        values[at] = lines.pop()
        release_memory(only_if_due=at > 0)
    return labels, *_without_copies([header[at] for at in named], values)


def _without_copies(names: list[str], values: Floats) -> tuple[list[str], Floats]:
    """Drops a column that repeats an earlier one in both name and values."""
    first: dict[str, int] = {}
    kept = [
        at
        for at, name in enumerate(names)
        if first.setdefault(name, at) == at
        or not np.array_equal(values[:, at], values[:, first[name]], equal_nan=True)
    ]
    if len(kept) == len(names):
        return names, values
    return [names[at] for at in kept], values[:, kept]
