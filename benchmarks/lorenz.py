"""The Lorenz-96 example of `docs/systems.md`, at full length: the table on that page."""

import re
from pathlib import Path
from typing import Any

import roadfuse
from benchmarks.common import print_table

PAGE = Path(__file__).parents[1] / "docs" / "systems.md"


def example() -> dict[str, Any]:
    """The names that the page's first program defines."""
    names: dict[str, Any] = {"__name__": "lorenz_example"}
    exec(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[0], names)
    return names


if __name__ == "__main__":
    made = example()
    system, rows = made["system"].changed({"time.updates": 5400, "time.spin_up": 400}), []
    cases = {
        "Healthy readings": {},
        "Wild readings removed (a floor)": made["wild"] | {"filter.feed": "clean"},
        "Wild readings, `Soft` gate": made["wild"] | {"filter.gate": made["soft"]},
        "Wild readings, no gate": made["wild"],
    }
    for name, keys in cases.items():
        runs = roadfuse.sweep(system.changed(keys), world_seed=range(100, 103)).results.to_pylist()
        rows.append(
            (
                name,
                *(
                    ", ".join(f"{run[s] or float('nan'):{form}}" for run in runs)
                    for s, form in (("rmse", ".3f"), ("coverage_90", ".0%"))
                ),
            )
        )
    print_table(("Readings", "RMSE, by seed", "90% intervals hold"), rows)
