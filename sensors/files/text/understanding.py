"""What whole files showed of how they are written. A live feed is too short to show it, so it is told."""

from dataclasses import dataclass, field


@dataclass
class Understanding:
    """The scenario's keys under `reading` say what each of these means."""

    probe_columns: dict[str, str] = field(default_factory=dict)
    loop_columns: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    missing: dict[str, list[float]] = field(default_factory=dict)
    signed_speeds: bool = False
    date_order: str | None = None
    decimal: str | None = None
    freeway: str | None = None
    heading: str | None = None
    detectors: dict[str, list[str]] = field(default_factory=dict)
