"""Stores a tree of dataclasses, arrays and tables as one versioned archive, without pickle.

Class and field names are part of the stored format: renaming one needs a migration.
"""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError
from .files import load_arrays, save_arrays


def save_tree(path: Path, kind: str, tree: object) -> None:
    arrays: dict[str, Any] = {}
    names: dict[int, str] = {}

    def encode(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays[names.setdefault(id(item), f"a{len(names)}")] = item
            return {"array": names[id(item)]}
        if isinstance(item, pd.DataFrame):
            cells = {
                c: v.to_numpy() if v.dtype.kind == "f" else v.tolist() for c, v in item.items()
            }
            return {"table": encode(cells), "index": item.index.tolist()}
        if dataclasses.is_dataclass(item):
            fields = {f.name: encode(getattr(item, f.name)) for f in dataclasses.fields(item)}
            return {"class": type(item).__name__, "fields": fields}
        if isinstance(item, dict):
            return {"pairs": [[key, encode(value)] for key, value in item.items()]}
        if isinstance(item, list | tuple):
            return [encode(part) for part in item]
        return item.item() if isinstance(item, np.generic) else item

    save_arrays(path, kind, {"tree": encode(tree)}, arrays)


def load_tree(path: Path, kind: str, classes: Iterable[type]) -> Any:
    """Builds only the listed classes. Tuples come back as lists."""
    notes, arrays = load_arrays(path, kind)
    allowed = {cls.__name__: cls for cls in classes}

    def decode(item: Any) -> Any:
        if isinstance(item, list):
            return [decode(part) for part in item]
        if not isinstance(item, dict):
            return item
        if "array" in item:
            return arrays[item["array"]]
        if "table" in item:
            return pd.DataFrame(decode(item["table"]), index=item["index"])
        if "pairs" in item:
            return {key: decode(value) for key, value in item["pairs"]}
        return allowed[item["class"]](**{name: decode(v) for name, v in item["fields"].items()})

    try:
        return decode(notes["tree"])
    except (KeyError, TypeError):
        raise InputError(
            f"{path}: damaged, or not a stored {kind}. Restore it or remove it."
        ) from None
