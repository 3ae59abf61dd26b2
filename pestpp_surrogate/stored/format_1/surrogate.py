"""A surrogate of format 1: a kernel under a metric on the latent space, beside four networks."""

from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints
from ...prior.expansion import Block, Expansion, principal_axes, terms_within
from ...surrogate.networks.layers import Networks
from ...surrogate.training import Runs
from ...surrogate.transforms import Transforms
from ..numerics import expansion_from, runs_from
from ..tree import Tree
from .kernel import covariance, inverse_of


class Format1Predictor:
    def __init__(self, trained: Tree) -> None:
        self._emulator, self._path = trained["emulator"], trained["emulator"]["kernel_path"]
        self._prior, self._basis = (expansion_from(self._path[key]) for key in ("prior", "basis"))
        stated, runs = trained["transforms"], self._path["runs"]
        unbent = np.full(len(stated["log"]), np.nan)
        self._transforms = Transforms(stated["log"], stated["root"], -stated["offset"], unbent)
        self._recent, self._centre = runs["recent"], runs["latent"][runs["recent"]].mean(axis=0)
        self._centred, self._eta = (
            runs["latent"] - self._centre,
            self._basis.project(runs["outputs"]),
        )

    def native_runs(self) -> Runs:
        runs = self._path["runs"]
        outputs = self._transforms.backward(runs["outputs"])
        values = self._prior.expand(runs["latent"])
        return runs_from(values, outputs, runs["lineage"], runs["recent"])

    def predict(self, values: Floats) -> tuple[Floats, Floats]:
        latent = self._prior.project(values)
        centred = latent - self._centre
        eta, ratio = (
            np.empty((len(latent), self._basis.terms)),
            np.ones((len(latent), len(self._basis.mean))),
        )
        for (span, block), (kernel, metric, squares, inverse) in zip(
            self._basis.spans(), self._solved, strict=True
        ):
            weighted = _apply(metric, centred)
            own = np.sum(weighted * centred, axis=1)
            cross = covariance(kernel, weighted @ self._centred.T, own, squares)
            eta[:, span] = cross @ (inverse @ self._eta[:, span])
            own += covariance(kernel, *np.zeros((3, 1)))[0, 0] + kernel["nugget"]
            variance = (own - np.sum(cross @ inverse * cross, axis=1)).clip(kernel["nugget"])
            ratio[:, block.columns] = variance[:, None] / np.median(
                1 / inverse.diagonal()[self._recent]
            )
        deep = self._emulator["deep_path"]
        networks = Networks(*(deep["networks"][key] for key in ("first", "second", "last")))
        inputs = latent[:, deep["inputs"]["terms"]] * deep["inputs"]["scale"]
        mean = self._basis.expand(
            eta + deep["share"] * (networks.predict(inputs).mean(axis=0) - eta)
        )
        sd = self._emulator["error_sd"] * np.sqrt(ratio)
        return self._transforms.backward(mean), self._transforms.backward_sd(mean, sd)

    @cached_property
    def _solved(self) -> list[tuple[Tree, list[tuple[slice, Floats]], Floats, Floats]]:
        parts, solved = _parts(self._prior, self._path["groups"]), []
        for (span, block), patch in zip(self._basis.spans(), self._path["patches"], strict=True):
            metric = _metric(parts, self._path["shape"], patch["focus"])
            gram = _apply(metric, self._centred) @ self._centred.T
            size = max(float(gram.diagonal().mean()), 1e-300)
            signals = None if self._recent.all() else self._eta[:, span] * block.sd
            inverse = inverse_of(patch["kernel"], gram / size, signals)
            solved.append(
                (
                    patch["kernel"],
                    [(at, piece / size) for at, piece in metric],
                    gram.diagonal() / size,
                    inverse,
                )
            )
        return solved


_Part = tuple[int, slice, Block, np.ndarray | None]
"""A group, the terms of its block of the prior, its own expansion, and the way from one to the
other: a matrix, None if they are the same, or positions if the parameters are independent."""


def _parts(prior: Expansion, groups: Ints) -> list[_Part]:
    parts: list[_Part] = []
    for span, block in prior.spans():
        for group in np.unique(groups[block.columns]).tolist():
            inside = np.flatnonzero(groups[block.columns] == group)
            if block.modes is None:
                parts.append((group, span, Block(block.columns[inside], block.sd[inside]), inside))
            elif len(inside) == len(block.columns):
                parts.append((group, span, block, None))
            else:
                rows = block.modes[:, inside] * block.sd[:, None]
                sd, modes = principal_axes(rows)
                kept = modes.astype(np.float32) if modes.size > 5_000_000 else modes
                parts.append(
                    (group, span, Block(block.columns[inside], sd, kept), rows @ modes.T / sd)
                )
    return parts


def _metric(parts: list[_Part], shape: Tree, focus: Floats) -> list[tuple[slice, Floats]]:
    """A matrix or a diagonal for each block of the prior."""
    power, variance = shape["power"], np.zeros(len(shape["weights"]))
    for group, _, own, _ in parts:
        variance[group] += np.sum(own.sd ** (2 * power))
    gain = np.sqrt(shape["weights"] / np.where(variance > 0, variance, 1.0))
    pieces: dict[int, tuple[slice, Floats]] = {}
    for group, span, own, loading in parts:
        stretch, factor = own.sd ** (power - 1) * gain[group], focus[own.columns]
        if own.modes is None:
            piece = np.zeros(span.stop - span.start)
            piece[loading] = (own.sd * factor * stretch) ** 2
        else:
            kept = terms_within(own.sd * stretch, 1e-5)
            root = own.sd[:, None] * (own.modes @ (own.modes[:kept] * factor).T) * stretch[:kept]
            root = root if loading is None else loading @ root
            piece = root @ root.T
        pieces[span.start] = span, piece + pieces.get(span.start, (span, 0.0))[1]
    return list(pieces.values())


def _apply(metric: list[tuple[slice, Floats]], latent: Floats) -> Floats:
    product = np.zeros_like(latent)
    for span, piece in metric:
        product[:, span] = latent[:, span] @ piece if piece.ndim == 2 else latent[:, span] * piece
    return product
