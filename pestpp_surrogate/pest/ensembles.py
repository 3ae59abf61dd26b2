"""Reads and writes ensembles: one row per realization, in CSV or binary form.

pyEMU's `from_csv` turns the label `007` into 7, keeps the header's case and changes last bits.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError, refuse
from ..files import replacing
from . import binary
from .tables import fitted, header_names, numbers, read_rows, refuse_repeats


def read_ensemble(path: Path, by_realization: bool = True) -> pd.DataFrame:
    """Lower-case text labels on both axes; NaN where a cell is not a number."""
    if path.suffix.lower() in binary.SUFFIXES:
        labels, names, stored = binary.read_binary(path)
        values = stored if isinstance(stored, np.ndarray) else stored.toarray()
    elif path.suffix.lower() == ".csv":
        labels, names, values = _read_csv(path)
        if not by_realization:
            labels, names, values = names, labels, values.T
    else:
        raise InputError(f"{path}: unknown kind of ensemble file. Use .csv, .jcb, .jco or .bin.")
    return labelled(values, labels, names, path)


def labelled(values: Floats, labels: object, names: object, where: object) -> pd.DataFrame:
    index, columns = ([str(n).strip().lower() for n in axis] for axis in (labels, names))  # type: ignore[attr-defined]
    refuse_repeats(index, where, "realization labels")
    refuse_repeats(columns, where, "names")
    if not index:
        raise InputError(f"{where}: holds no realization. Write it again.")
    return pd.DataFrame(values, index=index, columns=columns, copy=False)


def columns_of(ensemble: pd.DataFrame, names: pd.Index, where: object, what: str) -> Floats:
    """The named columns, all of which must be there and finite."""
    places = ensemble.columns.get_indexer(names)
    transposed = names.isin(ensemble.index).sum() > np.sum(places >= 0)
    remedy = "Its rows hold the names: see ies_csv_by_reals." if transposed else "Add them."
    if not (places >= 0).any() and not transposed:
        remedy = "Its first line must name them, after a first column of realization labels."
    refuse(names[places < 0], where, f"missing {what}", remedy)
    values = ensemble.to_numpy(float)[:, places]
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
    path: Path, labels: list[str], names: pd.Index, values: Floats, digits: int = 20
) -> None:
    with replacing(path) as stream:
        if path.suffix.lower() == ".bin":
            binary.write_dense(stream, labels, list(names), values)
        elif path.suffix.lower() in binary.SUFFIXES:
            binary.write_sparse(stream, labels, list(names), values)
        else:
            # 17 digits restore a double exactly; more would only cost time and space.
            layout = f",%.{min(digits, 17)}g" * len(names) + "\n"
            stream.write((",".join(["real_name", *map(quoted, names)]) + "\n").encode())
            for label, row in zip(labels, values, strict=True):
                stream.write((quoted(label) + layout % tuple(row.tolist())).encode())


def quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if "," in cell or '"' in cell else cell


def _read_csv(path: Path) -> tuple[list[str], list[str], Floats]:
    rows = read_rows(path)
    header = header_names(next(rows))
    first = header.index("real_name") if "real_name" in header else 0
    named = [place for place, name in enumerate(header) if name and place != first]
    labels, values = [], []
    for row in rows:
        cells = fitted(row, max(len(header), 1))
        if not cells[first]:
            raise InputError(f"{row.where}: the row has no label. Give it one.")
        labels.append(cells[first])
        cells[first] = "0"
        values.append(numbers(cells)[named])
    return labels, [header[at] for at in named], np.array(values).reshape(len(labels), len(named))
