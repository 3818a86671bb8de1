"""The gates on the I-210 model, over five world seeds, with 41 loops and with 6: the tables of `docs/faults.md`.

Name some of claims, faults and sumo to make only those. The last is one day in SUMO, with 6 loops.
"""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from benchmarks import honesty, sumo_day, trials
from benchmarks.common import print_table
from benchmarks.trials import LOOPS_ONLY, PEAK, Keys
from roadfuse import Scenario
from roadfuse.experiments.storage.parquet import column
from roadfuse.experiments.studies.paper import CLEAN
from roadfuse.sensors.kinds.faults import LOOP_FAULTS, PROBE_FAULTS

GATES = ("none", "fisher", "np", "predictive", "soft", "trust")
LOOPS = (41, 6)
WORLDS = range(5)
_pool = ProcessPoolExecutor()


def over_worlds(trial: Callable[[Keys], Any], keys: Keys) -> list[Any]:
    return list(_pool.map(trial, [keys | {"world.seed": seed} for seed in WORLDS]))


def mean_scores(keys: Keys) -> dict[str, float]:
    runs = over_worlds(trials.scores, keys)
    return {
        name: float(np.mean([run[name] for run in runs]))
        for name, value in runs[0].items()
        if isinstance(value, int | float)
    }


def claims(loops: int) -> Iterator[tuple[str, str]]:
    base: Keys = {"loops.count": loops}
    clean = mean_scores(base | CLEAN)["mape_pct"]
    yield "`clean`: MAPE", f"{clean:.2f}%"
    yield "Loops alone: MAPE over `clean`", f"{mean_scores(base | LOOPS_ONLY)['mape_pct'] / clean:.3f}"
    gates = {"none": {}, "fisher": {}, "soft, right model": {"probes.fault_model": "right"}, "soft, no model": {}}
    for name, keys in gates.items():
        found = mean_scores(base | keys | {"filter.gate": name.partition(",")[0]})
        above = found["label_error_pct"] - found["oracle_label_error_pct"]
        label = f"`{name}`: MAPE over `clean`; label error above the oracle's; coverage"
        yield label, f"{found['mape_pct'] / clean:.3f}; {above:.2f} points; {found['coverage_90']:.1%}"
    for alpha in (0.01, 0.1):
        found = mean_scores(base | {"filter.gate": "predictive", "filter.alpha": alpha})
        yield (
            f"`predictive`: false alarms over alpha {alpha}",
            f"{found['fp'] / (found['fp'] + found['tn']) / alpha:.2f}",
        )
    trust = base | {"filter.gate": "trust"}
    found = mean_scores(trust | PEAK)
    yield (
        "`trust`, trips: label error; the oracle's",
        f"{found['label_error_pct']:.1f}%; {found['oracle_label_error_pct']:.1f}%",
    )
    yield (
        "`trust`: devices with 20 reports judged rightly",
        f"{np.mean(over_worlds(trials.devices_judged_rightly, trust | PEAK)):.1%}",
    )
    delay_s, met, distrusted = np.array(over_worlds(trials.incident_response, trust)).T
    yield (
        "`trust`, an incident: longest delay; its probes distrusted",
        f"{delay_s.max():.0f} s; {distrusted.sum() / met.sum():.1%}",
    )
    broken = trust | {"loops.fault_rate": 0.2, "probes.fault_rate": 0}
    ratio = mean_scores(broken)["mape_pct"] / mean_scores(broken | CLEAN)["mape_pct"]
    yield "`trust`, 20% of loops faulty: MAPE over that without them", f"{ratio:.3f}"


def claim_rows() -> Iterator[tuple[str, ...]]:
    for found in zip(*map(claims, LOOPS), strict=True):
        yield found[0][0], *(value for _, value in found)


def fault_cases() -> dict[str, Keys]:
    cases: dict[str, Keys] = {name: {"probes.faults": {name: 1}} for name in PROBE_FAULTS}
    for name in LOOP_FAULTS:
        cases[f"loops: {name}"] = {"loops.faults": {name: 1}, "loops.fault_rate": 0.2, "probes.fault_rate": 0}
    return cases


def sumo_rows(morning: Scenario) -> Iterator[tuple[str, ...]]:
    """The error of speed, since most of SUMO's MAPE is the chance in how many vehicles a link holds."""
    keys = {"probes.mode": "trips", "loops.count": 6, "time.duration_s": 2 * trials.HOUR, "filter.particles": 128}
    for name, faults in fault_cases().items():
        scenario, kind, cells = morning.changed(keys | faults), "loop" if name.startswith("loops") else "probe", []
        day = honesty.day_of(scenario, scenario.settings.probes.fault_rate)
        for gate in (CLEAN, *({"filter.gate": gate} for gate in GATES)):
            tables = honesty.by_run(*day, keys | gate)
            judged = tables["decisions"].filter(column(tables["decisions"], "kind") == kind)
            wrong = 100 * np.mean(column(judged, "accepted") == column(judged, "faulty"))
            cells.append(f"{honesty.figures(tables)['speed error']:.2f} / {wrong:.0f}")
        yield name, cells[0].partition(" ")[0], *cells[1:]


def fault_rows(loops: int) -> Iterator[tuple[str, ...]]:
    for name, keys in fault_cases().items():
        keys = keys | PEAK | {"loops.count": loops, "filter.particles": 256, "time.duration_s": 3 * trials.HOUR}
        label = "loop_label_error_pct" if name.startswith("loops") else "label_error_pct"
        found = [mean_scores(keys | {"filter.gate": gate}) for gate in GATES]
        yield (
            name,
            f"{mean_scores(keys | CLEAN)['mape_pct']:.1f}",
            *(f"{f['mape_pct']:.1f} / {f[label]:.0f}" for f in found),
        )


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["claims", "faults", "sumo"]
    if "claims" in wanted:
        print_table(("Measure", *(f"{loops} loops" for loops in LOOPS)), claim_rows())
    for count in LOOPS if "faults" in wanted else ():
        print_table((f"Fault, {count} loops", "clean", *GATES), fault_rows(count))
    if "sumo" in wanted:
        print_table(("Fault, 6 loops, SUMO", "clean", *GATES), sumo_rows(sumo_day.i210_morning(1)))
