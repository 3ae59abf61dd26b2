"""Ties outputs to the heads and flows of a flow model, by their agreement in the real runs.

A script may have picked, interpolated or subtracted what MODFLOW wrote. So each series of outputs
is matched with a source: a recorded head or flow, or any cell. It may be that source or a change
of it. Each kind of output gets one clock, which turns its times into the model's.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array, vstack

from ...arrays import Floats, Ints, evenly
from .flow_model import FlowModel
from .flow_solver import FlowRun

_MOST_RUNS, _FEWEST_RUNS = 16, 6
_MOST_SERIES = 3000
"""That are searched, those with data first."""
_SHORTLIST = 12
"""Sources that agree best with a single output of a series, and are tried on all of it."""
_TELLING_SERIES = 4
"""The longest of a kind, which choose its clock."""
_CHANGES = 4
"""Of a source: none, since the first step, since the first output, and since the one before."""
_LEAST_EVIDENCE = 10.0
"""In twice the log likelihood, beyond what the best of all sources would gain by chance."""


@dataclass(frozen=True)
class Sources:
    recorded: csr_array
    """What the OBS files record, and each package's flow: (sources, size of the state)."""
    period_ends: Floats
    step_ends: Floats
    """Of the user's model."""
    days: float
    """In its unit of time."""


def readout_at(outputs: Ints, sources: csr_array, weights: Floats, count: int) -> csr_array:
    """A readout with `count` rows. Each of these `outputs` is a source, (outputs, size of the
    state), summed over the steps with its weights, (outputs, steps)."""
    rows, steps = np.nonzero(weights)
    found, size = sources[rows].tocoo(), sources.shape[1]
    entries = found.data * weights[rows, steps][found.row]
    places = outputs[rows][found.row], steps[found.row] * size + found.col
    return csr_array((entries, places), (count, weights.shape[1] * size))


def tied_by_agreement(
    model: FlowModel, sources: Sources, values: Floats, outputs: Floats, table: pd.DataFrame
) -> csr_array:
    """A readout, from the `values` and `outputs` of real runs. `table` is indexed by the outputs
    to be tied, with their `kind`, `series`, `time` and `is_data`."""
    readout = csr_array((outputs.shape[1], len(model.steps.end) * model.size))
    # Runs of an earlier form of the model lack its new outputs, and others may have dry cells.
    gaps = np.isnan(outputs[:, table.index]).sum(axis=1)
    rows = evenly(np.flatnonzero(gaps <= np.sort(gaps)[: _FEWEST_RUNS + 2].max()), _MOST_RUNS)
    outputs = outputs[rows]
    table = table[np.isfinite(outputs[:, table.index]).all(axis=0)]
    table = table[np.ptp(outputs[:, table.index], axis=0) > 0]
    if len(rows) < _FEWEST_RUNS or table.empty:
        return readout
    search = _Search(model, sources, np.array([FlowRun(model, values[at]).states for at in rows]))
    # Outputs with no time are series of their own.
    table = table.assign(
        series=table["series"].where(table["time"].notna(), -1 - table.index.to_numpy())
    )
    ranked = table.groupby("series")["is_data"].agg(["any", "size"])
    ranked = ranked.sort_values(["any", "size"], ascending=False, kind="stable")[:_MOST_SERIES]
    table = table[table["series"].isin(ranked.index)].sort_values("time", kind="stable")
    ties: list[tuple[Ints, Ints, Floats]] = []
    for _, kind in table.groupby(["kind", table["time"].isna()]):
        by_series = dict(iter(kind.groupby("series")))
        series = [by_series[number] for number in ranked.index if number in by_series]
        ties += search.ties(series, outputs, np.unique(kind["time"]))
    if not ties:
        return readout
    at, chosen, weights = map(np.concatenate, zip(*ties, strict=True))
    return readout_at(at, search.sources[chosen], weights, outputs.shape[1])


class _Search:
    def __init__(self, model: FlowModel, sources: Sources, states: Floats) -> None:
        """`states` is (runs, steps, size of the state)."""
        self._steps, self._clock, recorded = model.steps, sources, sources.recorded.shape[0]
        self.sources = csr_array(vstack([sources.recorded, eye_array(model.size)]))
        self._values = np.array([(self.sources @ own.T).T for own in states])
        # The many cells must agree better than the few recorded sources, to be believed as much.
        counts = np.where(np.arange(self.sources.shape[0]) < recorded, recorded, model.size)
        self._by_chance = 2 * np.log(counts * len(model.steps.end))
        both = np.concatenate([self._values, self._values - self._values[:, :1]], axis=1)
        both -= both.mean(axis=0)
        self._directions = (both / np.linalg.norm(both, axis=0).clip(1e-100)).astype(np.float32)

    def ties(
        self, series: list[pd.DataFrame], outputs: Floats, times: Floats
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Of one kind with these distinct `times`: outputs, their source, and its weights."""
        clocks = list(self._clocks(times))

        def best(own: pd.DataFrame, tried: list[Floats]) -> tuple[Floats, Ints]:
            at = np.searchsorted(times, own["time"]).clip(max=len(times) - 1)
            found = outputs[:, own.index]
            shortlist = self._shortlist(found[:, -1])
            candidates = self._values[:, :, shortlist]
            costs = np.array([_costs(found, clock[at] @ candidates) for clock in tried])
            costs += self._by_chance[shortlist]
            return costs.min(axis=1), shortlist[costs.argmin(axis=1)]

        if not np.isnan(times).any():
            telling = [best(own, clocks)[0] for own in series[:_TELLING_SERIES]]
            by_clock = np.reshape(telling, (len(telling), -1, _CHANGES)).min(axis=2).sum(axis=0)
            clocks = clocks[_CHANGES * by_clock.argmin() :][:_CHANGES]
        for own in series:
            costs, chosen = best(own, clocks)
            if costs.min() < -_LEAST_EVIDENCE:
                at = np.searchsorted(times, own["time"]).clip(max=len(times) - 1)
                source = np.full(len(own), chosen[costs.argmin()])
                yield own.index.to_numpy(), source, clocks[costs.argmin()][at]

    def _shortlist(self, values: Floats) -> Ints:
        anomalies = (values - values.mean()) / np.linalg.norm(values - values.mean())
        agreement = np.tensordot(anomalies.astype(np.float32), self._directions, 1) ** 2
        costs = len(values) * np.log1p(-agreement.max(axis=0).clip(max=0.99999)) + self._by_chance
        is_recorded = np.arange(len(costs)) < self._clock.recorded.shape[0]
        ranked = np.argsort(costs, kind="stable")
        return np.union1d(ranked[:_SHORTLIST], ranked[is_recorded[ranked]][:_SHORTLIST])

    def _clocks(self, times: Floats) -> Iterator[Floats]:
        """Weights of the steps, (times, steps), for each clock and each of the `_CHANGES`."""
        steps, clock = self._steps, self._clock
        if np.isnan(times).any():
            tried = [np.array([end]) for end in steps.end]
        else:
            # The model's own time; the number of a period or a step; and dates.
            tried, numbers = [times], times.round().astype(int)
            for ends in (clock.period_ends, clock.step_ends):
                tried += [ends.take(numbers - first, mode="clip") for first in (0, 1)]
            for first, end in enumerate(steps.end):
                tried.append(end + (times - times[0]) / clock.days)
                tried.append(steps.end.take(first + np.arange(len(times)), mode="clip"))
        for at in {at.tobytes(): at for at in tried if at[-1] <= 1.05 * steps.end[-1]}.values():
            weights = steps.weights_at(at)
            yield weights
            yield weights - steps.weights_at(steps.end[:1])
            yield weights - weights[0]
            yield np.diff(weights, axis=0, prepend=np.roll(weights[:1], -1))


def _costs(outputs: Floats, candidates: Floats) -> Floats:
    """Minus twice the gain in log likelihood that each candidate brings, with one factor. It is
    that of the series' mean, plus that of its course in time. `outputs` is (runs, times), and
    `candidates` (runs, times, candidates)."""

    def unexplained(own: Floats, others: Floats) -> Floats:
        own, others = own.ravel(), others.reshape(own.size, -1)
        squares = (own @ own * np.sum(others**2, axis=0)).clip(1e-200)
        return np.log((1 - (own @ others) ** 2 / squares).clip(1e-8))

    outputs, candidates = outputs - outputs.mean(axis=0), candidates - candidates.mean(axis=0)
    level, levels = outputs.mean(axis=1, keepdims=True), candidates.mean(axis=1, keepdims=True)
    costs = unexplained(level, levels) + unexplained(outputs - level, candidates - levels)
    return (len(outputs) - 2) * costs
