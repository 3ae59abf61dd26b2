"""Streams of the SFR package, as rivers whose stage follows from their stated inflows alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse.linalg
from scipy.sparse import csc_array, eye_array

from ..arrays import Floats, Ints
from ..surrogate.guide.flow_model import Boundaries
from .stresses import Stresses, TimeSeries, flows, leakage, numbers_of

INFLOW = "/inflow"
"""Follows the package's name, in the accounts of the water that enters its reaches."""


@dataclass(frozen=True)
class Streams:
    stresses: Stresses
    package: Any

    @cached_property
    def reaches(self) -> Any:
        return np.sort(self.package.packagedata.get_data(), order="ifno")

    @cached_property
    def _routing(self) -> Any:
        """Solves for what leaves each reach, from what each gains."""
        count, share = len(self.reaches), numbers_of(self.reaches["ustrf"], {})
        rows = self.package.connectiondata.get_data()
        # FloPy counts from zero, and keeps the sign of -0.0.
        pairs = [
            (int(-other), row[0])
            for row in ([] if rows is None else rows.tolist())
            for other in row[1:]
            if other is not None and np.signbit(other) and not np.isnan(other)
        ]
        lower, upper = np.array(pairs, int).reshape(-1, 2).T
        shares = share[lower] / np.bincount(upper, share[lower], count).clip(1e-30)[upper]
        passed_on = csc_array((shares, (lower, upper)), (count, count))
        return scipy.sparse.linalg.splu(csc_array(eye_array(count) - passed_on))

    def upstream_of(self, reaches: Ints) -> Floats:
        """The share of each reach's gain that leaves these reaches: (reaches,)."""
        return self._routing.solve(1.0 * np.isin(np.arange(len(self.reaches)), reaches), "T")

    @cached_property
    def names(self) -> list[str]:
        has_names = "boundname" in self.reaches.dtype.names
        return [str(reach["boundname"]).lower() if has_names else "" for reach in self.reaches]

    def entries(self) -> Iterator[tuple[int, Boundaries]]:
        """Of each period in which they change."""
        stresses, reaches, name = self.stresses, self.reaches, self.package.package_name
        inputs, series = stresses.simulation.files.inputs, TimeSeries(self.package)
        every, nodes = np.arange(len(reaches)), stresses.mesh.nodes(reaches["cellid"])
        length, width, top, bed, k = (
            inputs(reaches[column]) for column in ("rlen", "rwid", "rtp", "rbth", "rhk")
        )
        conductance = k.times(length).times(width).times(bed, -1)
        given, inflow = self.package.perioddata.get_data() or {}, np.zeros(len(every), object)
        for period, middle in enumerate(stresses.middles):
            rows = given.get(period)
            for reach, setting, value, *_ in [] if rows is None else rows.tolist():
                inflow[reach] = value if str(setting).lower() == "inflow" else inflow[reach]
            if period and rows is None and not series.values:
                continue
            rates = inputs(numbers_of(inflow, series.at(middle)))
            stage = top.plus(top.like(self._depth(rates.reference, series.at(middle))))
            floor = top.plus(top.like(-bed.reference))
            exchange = leakage(
                nodes, stresses.accounts.of(name, self.names, every), conductance, stage, floor
            )
            fed = np.flatnonzero(rates.reference)
            accounts = stresses.accounts.of(name + INFLOW, [""] * len(fed), fed)
            yield (
                period,
                Boundaries.joined(
                    [
                        exchange.take(np.flatnonzero(nodes >= 0)),
                        flows(np.full(len(fed), -1), accounts, rates.take(fed)),
                    ]
                ),
            )

    def _depth(self, inflow: Floats, named: dict[str, float]) -> Floats:
        """By Manning's equation for a wide channel."""
        package, inputs = self.package, self.stresses.simulation.files.inputs
        width, slope, roughness = (
            inputs(numbers_of(self.reaches[name], named)).reference
            for name in ("rwid", "rgrd", "man")
        )
        units = package.unit_conversion.get_data() or (
            (package.length_conversion.get_data() or 1.0) ** (1 / 3)
            * (package.time_conversion.get_data() or 1.0)
        )
        flow = self._routing.solve(inflow).clip(0)
        return (flow * roughness / (units * width * np.sqrt(slope))) ** 0.6
