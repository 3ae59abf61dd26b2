"""Stores nested dictionaries, lists, tables and arrays as one versioned archive, without pickle.

The archive's header holds the tree as JSON, with `{"array": name}` for each array, `{"pairs": ...}`
for each dictionary and `{"table": ..., "index": ...}` for each table. Format 1 also has
`{"class": ..., "fields": ...}`, which is read as the dictionary of those fields.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..files import load_arrays, save_arrays

Tree = dict[str, Any]


def write_tree(path: Path, kind: str, tree: Tree) -> None:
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
        if isinstance(item, dict):
            return {"pairs": [[key, encode(value)] for key, value in item.items()]}
        if isinstance(item, list | tuple):
            return [encode(part) for part in item]
        return item.item() if isinstance(item, np.generic) else item

    save_arrays(path, kind, {"tree": encode(tree)}, arrays)


@contextmanager
def reading_tree(path: Path, kind: str) -> Iterator[tuple[int, Tree]]:
    """The format version and the tree. A key that is found missing means a damaged file."""
    notes, arrays = load_arrays(path, kind)

    def decode(item: Any) -> Any:
        if isinstance(item, list):
            return [decode(part) for part in item]
        if not isinstance(item, dict):
            return item
        if "array" in item:
            return arrays[item["array"]]
        if "table" in item:
            return pd.DataFrame(decode(item["table"]), index=item["index"])
        pairs = item["pairs"] if "pairs" in item else item["fields"].items()
        return {key: decode(value) for key, value in pairs}

    try:
        yield notes["format"], decode(notes["tree"])
    except (KeyError, TypeError):
        raise InputError(
            f"{path}: damaged, or not a stored {kind}. Restore it or remove it."
        ) from None
