"""Applies PstFrom's `mult2model_info.csv` to coded files, as pyEMU applies it to numbers."""

import ast
import csv
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from ..pest.tables import numbers
from ..surrogate.guide.inputs import Inputs
from ..text import locate, split_lines
from .coded_files import CodedFiles, key_of
from .kriging_factors import read_factors


def apply_multipliers(files: CodedFiles, table: pd.DataFrame, root: Path) -> None:
    """Adds the model's files to `files`. The table's cells are text."""

    @cache
    def array(name: str, points: str, factors: str, transform: str) -> Inputs:
        if points:
            return _kriged(files, locate(root, points), locate(root, factors), transform)
        return files.inputs(numbers(files.text(locate(root, name)).replace(",", " ").split()))

    columns = ("mlt_file", "pp_file", "fac_file", "pp_transform", "index_cols", "operator")
    wanted = [*columns, "apply_order", "head_rows", "lower_bound", "upper_bound", "zero_based"]
    table = table.reindex(columns=table.columns.union(wanted), fill_value="")
    order = pd.to_numeric(table["apply_order"], errors="coerce").fillna(999)
    # All are read before any is coded, so that the codes are gathered once for each order.
    for _, same_order in table.groupby(order):
        written = []
        for name, rows in same_order.groupby("model_file"):
            lines = split_lines(files.text(locate(root, rows["org_file"].iloc[0])))
            skipped = int(float(rows["head_rows"].iloc[-1] or 0))
            if rows["index_cols"].iloc[0]:
                words, at, values = _list(files, root, rows, lines[skipped:])
            else:
                words = np.array(" ".join(lines[skipped:]).replace(",", " ").split(), object)[
                    :, None
                ]
                at, values = np.arange(len(words)), files.inputs(numbers(words[:, 0].tolist()))
                for _, row in rows[rows["mlt_file"] != ""].iterrows():
                    values = _applied(files, values, array(*row[list(columns[:4])]), row)
                low, high = (pd.to_numeric(rows[f"{end}_bound"]) for end in ("lower", "upper"))
                values = _bounded(values, low.min(), high.max())
            written.append((str(name), lines[:skipped], words, at, values))
        for name, head, words, at, values in written:
            words.flat[at] = files.coded(values)
            text = "\n".join([*head, *map(" ".join, words.tolist()), ""])
            files.texts[key_of(locate(root, name))] = text


def _is_additive(row: pd.Series) -> bool:
    return row["operator"].lower()[:1] in ("a", "+")


def _applied(files: CodedFiles, values: Inputs, other: Inputs, row: pd.Series) -> Inputs:
    if len(other) != len(values):
        raise ValueError(f"{row['mlt_file']} does not have the size of {row['org_file']}")
    return values.plus(other.as_sum(files.reference)) if _is_additive(row) else values.times(other)


def _bounded(values: Inputs, lowest: np.ndarray | float, highest: np.ndarray | float) -> Inputs:
    """NaN stands for no bound."""
    return replace(
        values, lowest=np.fmax(values.lowest, lowest), highest=np.fmin(values.highest, highest)
    )


def _kriged(files: CodedFiles, points: Path, path: Path, transform: str) -> Inputs:
    rows = (line.split() for line in split_lines(files.text(points)))
    values, factors = files.inputs(numbers([row[4] for row in rows if row])), read_factors(path)
    if (factors.is_log is None and transform != "log") or factors.is_log is False:
        return values.as_sum(files.reference).summed(factors.weights)
    logs = np.log(values.reference.clip(1e-100))
    return replace(
        Inputs.constant(np.exp(factors.weights @ logs), values.powers.shape[1]),
        powers=factors.weights @ values.powers,
    )


def _list(
    files: CodedFiles, root: Path, rows: pd.DataFrame, lines: list[str]
) -> tuple[np.ndarray, np.ndarray, Inputs]:
    """The file's words, (lines, columns); the flat positions that parameters change; and those."""
    has_names = isinstance(ast.literal_eval(rows["index_cols"].iloc[-1])[0], str)
    original = _table(lines, has_names)
    used = sorted({str(c) for own in rows["use_cols"] for c in ast.literal_eval(own)})
    plain = original[used].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    is_number = ~np.isnan(plain)
    values, bounds = files.inputs(plain[is_number]), np.full((2, *plain.shape), np.nan)
    for _, row in rows.iterrows():
        own = [str(column) for column in ast.literal_eval(row["use_cols"])]
        at = [used.index(column) for column in own]
        for ends, text in zip(bounds, row[["lower_bound", "upper_bound"]], strict=True):
            ends[:, at] = np.array(ast.literal_eval(text or "None"), float)
        if row["mlt_file"]:
            index = [str(column) for column in ast.literal_eval(row["index_cols"])]
            given = _table(split_lines(files.text(locate(root, row["mlt_file"]))), True)
            given.index = _labels(given[index], int(row["zero_based"].lower() == "false"))
            given = given[~given.index.duplicated()][own].apply(pd.to_numeric)
            other = np.full(plain.shape, np.nan)
            other[:, at] = given.reindex(_labels(original[index], 0))
            other = np.nan_to_num(other[is_number], nan=1.0 - _is_additive(row))
            values = _applied(files, values, files.inputs(other), row)
    words = np.vstack([*[original.columns] * has_names, original.to_numpy(object)])
    lines_at, columns_at = np.nonzero(is_number)
    flat = (lines_at + has_names) * words.shape[1] + original.columns.get_indexer(used)[columns_at]
    return words, flat, _bounded(values, *bounds[:, is_number])


def _table(lines: list[str], has_names: bool) -> pd.DataFrame:
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines) if row]
    table = pd.DataFrame(rows[has_names:], dtype=object).fillna("")
    return table.set_axis(rows[0] if has_names else table.columns.astype(str), axis=1)


def _labels(columns: pd.DataFrame, shift: int) -> pd.Index:
    """pyEMU counts the whole numbers of its own files from zero."""

    def label(word: str) -> str:
        return str(int(word.removesuffix(".0")) + shift) if _is_whole(word) else word.lower()

    return pd.Index([" ".join(map(label, row)) for row in columns.to_numpy().tolist()])


def _is_whole(word: str) -> bool:
    return word.removesuffix(".0").removeprefix("-").isdecimal()
