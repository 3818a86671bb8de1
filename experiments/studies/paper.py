"""The case study of Wright and Horowitz: its runs, and the figures that they published."""

from typing import Any

from roadfuse.experiments.jobs.twin_job import simulation_job
from roadfuse.experiments.runner.batch_driver import run_in_memory
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import Tables

SEEDS = 5
ALPHAS = (0.001, 0.01, 0.1)
TESTS: dict[str, dict[str, Any]] = {
    "NP, wrong model": {"probes.gate": "np", "probes.fault_model": "wrong"},
    "NP, right model": {"probes.gate": "np", "probes.fault_model": "right"},
    "Fisher": {"probes.gate": "fisher"},
}
# The paper compares with an ordinary particle filter that is fed only the healthy reports.
CLEAN = {"filter.feed": "clean", "filter.gate": "none", "probes.gate": "none", "loops.gate": "none"}
FLOORS: dict[str, dict[str, Any]] = {
    "clean": CLEAN,
    "none": {"probes.gate": "none"},
    "loops only": {"probes.gate": "none", "filter.feed": "loops"},
}
COLUMNS = ("tp", "fp", "tn", "fn", "label_error_pct", "mape_pct")
PUBLISHED_CLEAN_MAPE_PCT = 3.43
# Mean and standard deviation of each of COLUMNS, for each of ALPHAS. The paper prints 1305.6 for 4517.4.
PUBLISHED = {
    "NP, wrong model": (
        ((700, 0), (58.4, 9.5), (4535.6, 9.5), (1306, 0), (20.67, 0.14), (3.8, 0.12)),
        ((700, 0), (62.8, 5.72), (4531, 5.72), (1306, 0), (20.74, 0.09), (3.86, 0.05)),
        ((700.4, 0.55), (76.6, 7.02), (4517.4, 7.02), (1305.6, 0.55), (20.94, 0.1), (3.93, 0.11)),
    ),
    "NP, right model": (
        ((1415.8, 5.12), (94.8, 8.07), (4499.2, 8.07), (590.2, 5.12), (10.38, 0.18), (3.51, 0.08)),
        ((1433.8, 1.79), (106.2, 16.8), (4487.8, 16.8), (572.2, 1.79), (10.28, 0.28), (3.53, 0.18)),
        ((1450.8, 2.68), (118.2, 17.61), (4475.8, 17.61), (555.2, 2.68), (10.2, 0.31), (3.57, 0.17)),
    ),
    "Fisher": (
        ((1214.8, 2.49), (39, 2.74), (4555, 2.74), (791.2, 2.49), (12.58, 0.05), (3.66, 0.1)),
        ((1294.6, 4.62), (76.4, 12.1), (4517.6, 12.1), (711.4, 4.62), (11.94, 0.24), (3.71, 0.18)),
        ((1457, 3.32), (349.4, 29.52), (4244.6, 29.52), (549, 3.32), (13.61, 0.49), (4.22, 0.21)),
    ),
}


def group_name(test: str, alpha: float) -> str:
    return f"{test}, alpha {alpha:g}"


def runs(base: Scenario) -> list[tuple[str, dict[str, Any]]]:
    groups = FLOORS | {group_name(t, a): keys | {"probes.alpha": a} for t, keys in TESTS.items() for a in ALPHAS}
    first = base.settings.filter.seed
    return [(name, keys | {"filter.seed": first + i}) for name, keys in groups.items() for i in range(SEEDS)]


def day_tables(base: Scenario) -> Tables:
    """The truth and the reports, for the paper's figure."""
    job = simulation_job(base.changed(FLOORS["none"] | {"filter.particles": 1, "filter.feed": "all"}))
    tables = run_in_memory(job)
    return {
        "truth": tables["truth"],
        "reports": tables["decisions"].drop_columns(["statistic", "accepted", "reason", "trust"]),
    }
