"""Puts arrays into the page's JSON as base64, at a quarter of the size of their text."""

import base64
import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def packed(values: ArrayLike, kind: str = "f4") -> dict[str, str]:
    """`kind` is f4, f8, i4 or u1, which `unpack` in common.js knows. NaN stays NaN."""
    with np.errstate(over="ignore"):
        data = np.asarray(values).astype(f"<{kind}").tobytes()
    return {"packed": kind, "base64": base64.b64encode(data).decode()}


def script_json(content: Any) -> str:
    """With no `<`, so that no name can end the element that holds it."""
    return json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
