"""Sorting an update's reports into those that the filter can test and those rejected on sight."""

import copy

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter import pooling
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.likelihoods import Factors, Placed
from roadfuse.fusion.filter.prediction import share_cells
from roadfuse.fusion.filter.protocols import Guard, SensorGroup
from roadfuse.fusion.gates.protocols import Verdict
from roadfuse.fusion.gates.reports import Batch, Reports
from roadfuse.fusion.numerics import sums
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import kernel

CONTESTED = "contested"  # the reason of a report that a guard withheld
_FLAWS = ("not finite", "off the corridor", "outside the interval", "marked as faulty", CONTESTED)
_BARRED, _WITHHELD = 3, 4
_LARGEST = 1e15  # its square still fits a float32


class RefusedBatchError(InputError):
    """Raised before anything has moved, so the filter can go on."""


class Intake:
    """`usable` are the reports that reach the gates, and `finding` is the guard's, if there is one."""

    def __init__(self, setup: Setup, update: int, batch: Batch, guard: Guard | None = None) -> None:
        self.usable: dict[str, Reports] = {}
        self._flaws: dict[str, Array] = {}
        self._placing: dict[str, list[Array]] = {}  # each usable report's step, span and value
        self._pools: dict[str, Array] = {}  # each report's
        if unknown := batch.keys() - setup.groups.keys():
            raise RefusedBatchError(
                f"There is no sensor group {min(map(str, unknown))!r}. The groups are: {', '.join(setup.groups)}."
            )
        for name in (name for name in setup.groups if name in batch):
            self._admit(setup, name, batch[name], setup.start_s + update * setup.interval_s)
        self.finding = guard.check(self.usable) if guard else None
        for name, withheld in self.finding.withheld.items() if self.finding else ():
            if withheld.any():
                self._reject(name, np.where(withheld, _WITHHELD, -1).astype(np.int8))
        self._place(setup)

    def _admit(self, setup: Setup, name: str, reports: Reports, begin_s: float) -> None:
        flaw, flawed, time_s, *self._placing[name] = _screen(
            *(np.array(column) for column in (reports.site, reports.value, reports.time_s, reports.start_s)),
            float(begin_s),
            float(setup.dynamics.step_s),
            setup.steps,
            setup.dynamics.sites,
        )
        self.usable[name] = reports = copy.copy(reports)
        reports.time_s, group = time_s, setup.groups[name]
        if len(group.barred):
            barred = np.asarray(pc.is_in(reports.sensor, pa.array(group.barred, pa.string())))
            flaw[barred], flawed = _BARRED, flawed or barred.any()
        if flawed or not len(reports):
            self._reject(name, flaw)
        if name in self.usable and (span := self._placing[name][1]).any():
            _check_windows(setup, name, group, self.usable[name].site, span)

    def _reject(self, name: str, flaw: Array) -> None:
        """`flaw` is by usable report, and -1 for those that stay."""
        keep, flaws = np.flatnonzero(flaw < 0), self._flaws.setdefault(name, np.full(len(flaw), -1, np.int8))
        flaws[flaws < 0] = flaw
        self.usable[name] = self.usable[name].take(keep)
        self._placing[name] = [column[keep] for column in self._placing[name]]
        if not len(keep):
            del self.usable[name]

    def _place(self, setup: Setup) -> None:
        none, usable = np.empty(0, np.int64), self.usable.items()
        steps, spans = (np.concatenate([none, *(self._placing[name][at] for name in self.usable)]) for at in (0, 1))
        outputs = np.concatenate([none, *(setup.output(setup.groups[name], each.site) for name, each in usable)])
        self.cells, cell = share_cells(setup, steps, outputs, spans)
        self.readings, at = {}, 0
        for name, reports in usable:
            self.readings[name] = Placed(self._placing[name][2], reports.site, cell[at : at + len(reports)])
            at += len(reports)
            if name in setup.pooled and len(reports) >= pooling.CROWD:
                self.readings[name], self._pools[name] = pooling.pooled(self.readings[name], setup.groups[name].model)

    def placed(self, name: str, rows: Array) -> Placed:
        """Some of a group's usable reports."""
        return self.readings[name].take(self._pools[name][rows] if name in self._pools else rows)

    def means(self, name: str, totals: Array) -> Array:
        """`[terms, reports]`, from the shards' sums."""
        means = sums.to_floats(totals)
        return means.take(self._pools[name], axis=1) if name in self._pools else means

    def factors(self, name: str, verdict: Verdict) -> Factors:
        power = np.asarray(verdict.accepted if verdict.power is None else verdict.power, np.float64)
        rows = np.flatnonzero(power)
        if verdict.floor is None:
            factors = Factors(rows, power[rows], np.full(len(rows), -np.inf))
        else:
            factors = Factors(rows, power[rows], np.log(np.maximum(verdict.floor[rows], 1e-300)))
        return pooling.pooled_factors(factors, self._pools[name]) if name in self._pools else factors

    def for_all_reports(self, verdicts: dict[str, Verdict]) -> dict[str, Verdict]:
        """The gates' verdicts, with the reports that never reached a gate put back in their places."""
        whole = dict(verdicts)
        for name, flaw in self._flaws.items():
            tested, count = flaw < 0, len(flaw)
            verdict = Verdict(np.full(count, np.nan), np.zeros(count, bool), _FLAWS, flaw.astype(np.int64))
            if given := verdicts.get(name):
                verdict.statistic[tested], verdict.accepted[tested] = given.statistic, given.accepted
                verdict.causes += given.causes
                np.asarray(verdict.cause)[tested] = np.asarray(given.cause, np.int64) + len(_FLAWS)
                if given.trust is not None:
                    verdict.trust = np.full(count, np.nan)
                    verdict.trust[tested] = given.trust
            whole[name] = verdict
        return whole


def refuse_unfit(setup: Setup, update: int, batch: Batch) -> None:
    """Raise what an `Intake` of the whole batch would."""
    doubtful = {name: each for name, each in batch.items() if name not in setup.groups or (each.start_s < np.inf).any()}
    if doubtful:
        Intake(setup, update, doubtful)


def _check_windows(setup: Setup, name: str, group: SensorGroup, sites: Array, span: Array) -> None:
    longest = np.ceil(group.window_s / setup.dynamics.step_s)
    if span.max() > longest or not np.isin(sites[span > 0], group.averaged_sites).all():
        raise RefusedBatchError(
            f"Group {name!r} has a report that is a mean over a window, at a site or of a length that the group does "
            "not list. Add the site to its averaged_sites, and raise its window_s."
        )


@kernel
def _screen(
    sites: Array, values: Array, times_s: Array, starts_s: Array, begin_s: float, step_s: float, steps: int, count: int
) -> tuple[Array, bool, Array, Array, Array, Array]:
    """Each report's flaw (-1 for none), whether any has one, and its time, step, span in steps and float32 value."""
    flaw, flawed = np.full(len(sites), -1, np.int8), False
    step, span = np.zeros(len(sites), np.int64), np.zeros(len(sites), np.int64)
    bounded = np.zeros((len(sites), 1), np.float32)
    for r in range(len(sites)):
        if np.isnan(times_s[r]):
            times_s[r] = begin_s + steps * step_s
        place = (times_s[r] - begin_s) / step_s
        if not np.isfinite(values[r]):
            flaw[r] = 0
        elif not 0 <= sites[r] < count:
            flaw[r] = 1
        elif not -1e-3 <= place <= steps + 1e-3:
            flaw[r] = 2
        else:
            step[r] = min(max(int(place + 0.5), 1), steps)
            bounded[r, 0] = min(max(values[r], -_LARGEST), _LARGEST)
            if starts_s[r] < times_s[r]:
                span[r] = max(int(min((times_s[r] - starts_s[r]) / step_s, 1e9) + 0.5), 1)
        flawed |= flaw[r] >= 0
    return flaw, flawed, times_s, step, span, bounded
