"""The files that parameters write, with a code in the place of each number that they change.

FloPy reads a code as any other number. It is then exchanged for the function of the parameters
that it stands for.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Floats, Ints
from ..pest.parameters import Parameters
from ..surrogate.guide.inputs import Inputs, Reference
from ..text import decode, read_bytes

_FIRST_CODE = 7e15
"""No model input is near it, and whole numbers are still exact there."""


def key_of(path: Path) -> str:
    return os.path.abspath(path).lower()


class CodedFiles:
    """Code k stands for the k-th parameter of the control file; the next one for 1."""

    def __init__(self, parameters: Parameters, columns: Ints, reference: Reference) -> None:
        """`columns` are the parameters that vary."""
        self.reference, self.texts = reference, dict[str, str]()
        own = _as_written(parameters, columns, reference)
        self._one, self._count = len(own), len(own) + 1
        self._parts = [own, Inputs.constant(np.ones(1), len(columns))]

    def text(self, path: Path) -> str:
        return self.texts.get(key_of(path)) or decode(read_bytes(path))

    @staticmethod
    def words(codes: Ints) -> list[str]:
        return [f"{code + int(_FIRST_CODE)}.0" for code in codes.tolist()]

    def coded(self, inputs: Inputs) -> list[str]:
        self._parts.append(inputs)
        self._count += len(inputs)
        return self.words(np.arange(self._count - len(inputs), self._count))

    def inputs(self, numbers: Floats | float) -> Inputs:
        """Of codes and plain numbers."""
        numbers = np.ravel(numbers).astype(float)
        codes = np.abs(numbers) - _FIRST_CODE
        is_code = (codes >= 0) & (codes < self._count)
        if not is_code.any():
            return Inputs.constant(numbers, len(self.reference.native))
        if codes[is_code].max() >= len(self._parts[0]) or not is_code.all():
            self._parts = [Inputs.joined(self._parts)] if len(self._parts) > 1 else self._parts
        found = self._parts[0].take(np.where(is_code, codes, self._one).astype(int))
        return found.scaled(np.where(is_code, np.sign(numbers), numbers))


def _as_written(parameters: Parameters, columns: Ints, reference: Reference) -> Inputs:
    """Each parameter with its scale and offset. A tied one follows its parent."""
    count = len(parameters.names)
    column, ratio = np.full(count, -1), np.ones(count)
    column[columns] = np.arange(len(columns))
    children, parents, tied_ratio = parameters.ties
    column[children], ratio[children] = column[parents], tied_ratio
    varies, scale = column >= 0, parameters["scale"] * ratio
    values = np.where(
        varies, scale * reference.native[column], parameters["scale"] * parameters["parval1"]
    )
    keeps_sign = (parameters.is_log | (parameters["parlbnd"] * parameters["parubnd"] > 0))[columns]
    is_factor = varies & keeps_sign[column] & (parameters["offset"] == 0)

    def matrix(rows: np.ndarray, entries: Floats) -> csr_array:
        return csr_array((entries[rows], (np.flatnonzero(rows), column[rows])), shape)

    shape, values = (count, len(columns)), values + parameters["offset"]
    return replace(
        Inputs.constant(values, len(columns)),
        powers=matrix(is_factor, np.ones(count)),
        addends=matrix(varies & ~is_factor, scale),
    )
