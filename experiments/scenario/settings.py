"""Every key of a scenario, with its default and its meaning. `roadfuse init` and the docs are made from these."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Discriminator, Field, PlainSerializer, Tag, WrapValidator

from roadfuse.experiments.scenario.parts import OWN
from roadfuse.experiments.storage.versions import FORMAT_VERSION


def or_own(choices: Any) -> Any:
    """One of these, or the name of a user's own part."""
    return Annotated[choices, WrapValidator(lambda value, check: value if _is_own(value) else check(value)), _AS_IT_IS]


def _is_own(value: Any) -> bool:
    return isinstance(value, str) and value.startswith(OWN)


_AS_IT_IS = PlainSerializer(lambda value: [each.model_dump() for each in value] if isinstance(value, list) else value)
GateName: Any = or_own(Literal["none", "fisher", "np", "predictive", "soft", "trust"])
Alpha = Annotated[float, Field(gt=0, lt=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(ge=1e-12, lt=1e12)]
Size = Annotated[float, Field(ge=0, lt=1e12)]
Moment = Annotated[float, Field(gt=-1e10, lt=1e10)]  # seconds: a Unix time in milliseconds is far beyond
Place = Annotated[float, Field(gt=-1e9, lt=1e9)]
Seed = Annotated[int, Field(ge=0, lt=2**62)]


def key(default: Any, meaning: str, **limits: Any) -> Any:
    return Field(default, description=meaning, **limits)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class CorridorKeys(Section):
    links: str | None = key(None, "CSV of the links, upstream first. Without it, the built-in corridor")
    demand: str | None = key(None, "CSV of demands in veh/h: time_s, then link_N for each entry")
    splits: str | None = key(None, "CSV of the shares that leave: time_s, then link_N for each off-ramp")
    capacity: str | None = key(None, "CSV of lower capacities at some times, in veh/h: time_s, then link_N")
    origin_m: Place = key(0.0, "Position of the upstream end on the axis of the input and output files")
    direction: Literal["increasing", "decreasing"] = key("increasing", "How positions change along the travel")


class TimeKeys(Section):
    start_s: Moment = key(
        0.0, "When a simulation or a live filter starts, in seconds after midnight or on the clock of the data"
    )
    midnight_s: Moment = key(0.0, "For a live filter on a real road: the time from which the profiles count")
    duration_s: Positive = key(43200.0, "How long it lasts. Recorded data sets its own span", le=366 * 86400)
    step_s: Positive = key(5.0, "The model's step. No wave may cross a link in less", ge=0.01)
    interval_s: Positive | None = key(
        None, "Between updates: 300 for snapshot probes, 60 for trips, 30 for recorded data"
    )


class NoiseKeys(Section):
    scale: Size = key(1.0, "Multiplies the three spreads below. 0 makes the traffic deterministic")
    upstream: Size = key(0.05, "Relative spread of the upstream demand")
    ramps: Size = key(0.15, "Relative spread of ramp demands and splits")
    unknown_ramps: Share = key(0.0, "Spread of the share of traffic gained or lost where no off-ramp is listed")
    correlation_per_min: Share = key(0.9, "How much of a departure from the profile is left a minute later")


class DriftKeys(Section):
    density_sd: Share = key(0.0, "Relative error that the model makes in density, in a minute")
    capacity_sd: Share = key(0.0, "Long-run spread of each link's log capacity")
    capacity_memory_s: Positive = key(1200.0, "How long a change in capacity lasts")
    drops_per_link_h: Size = key(0.0, "Sudden changes of capacity tried on each link, per hour")
    drops_at_end_h: Size = key(0.0, "The same on the last link, for queues that come from downstream")
    end_capacity_sd: Share = key(0.0, "Spread that the last link's log capacity gains in a minute, as a random walk")
    free_speed_sd: Share = key(0.0, "Long-run relative spread of each link's free speed")
    free_speed_memory_s: Positive = key(3600.0, "How long a change in free speed lasts")
    upstream_sd: Size = key(0.0, "The filter's spread of the upstream demand, where that is more than `noise` gives")
    unknown_ramps_sd: Share = key(0.0, "The same for noise.unknown_ramps")
    capacity_slack: Size = key(0.0, "The filter's corridor.capacity is higher by this share, as a queue may not form")


class CorrectionKeys(Section):
    enabled: bool = key(True, "For recorded data: correct the filter's estimate by kriging the accepted reports")
    filter_weight: Share = key(1.0, "Multiplies the filter's share of the speed. 0 leaves the kriging alone")
    sd_factor: Positive = key(1.0, "Multiplies the width of the intervals of speed", le=1000)
    first_width: Positive | None = key(
        None,
        "A first guess at one more such factor, learned from the loops. Unset: only other worlds learn one",
        le=1000,
    )
    scale_m: Positive = key(500.0, "Reports this far apart count as far as those `scale_s` apart")
    scale_s: Positive = key(100.0, "See `scale_m`")
    shape: dict[str, Annotated[float, Field(ge=1e-6, le=1e6)]] = key(
        {}, "Numbers of the covariance that differ from the defaults, by name"
    )


class StationKeys(Section):
    name: str = key(..., "As in the loop files")
    road: str | None = key(None, "On a network: the road that it is on")
    position_m: Place = key(..., "On the axis of the input")
    interval_s: Size = key(..., "The longest time that one of its readings covers", le=86400)
    offset_m_s: float = key(0.0, "How much too fast it reads on a free road", ge=-10, le=10)
    occupied_veh_km: Size = key(0.0, "For `follow`: the density that full occupancy stands for. 0 leaves occupancy out")
    faulty: bool = key(False, "Reject all its readings")
    faulty_since_s: Moment | None = key(None, "When `learn` saw its fault begin. What it would read is then filled in")
    lanes: Size = key(0.0, "For `follow`: how many lanes the road has here. 0 is not known")
    lane_names: list[str] = key([], "For `follow`: the lanes whose readings are added up")
    dead_lanes: list[str] = key([], "For `follow`: those of them whose zeros are no readings")


class RoadKeys(Section):
    name: str = key(..., "As in the table of links")
    origin_m: Place = key(0.0, "Position of this road's upstream end, in the input and output files")
    direction: Literal["increasing", "decreasing"] = key("increasing", "How its positions change along the travel")


class RouteKeys(Section):
    name: str = key(..., "Shown as its `road` in the travel times")
    roads: list[str] = key(..., "The roads and connectors that it takes, in order", min_length=1)


class RampKeys(Section):
    name: str = key(..., "As in the files of ramp counts")
    link: int = key(..., "The link at whose upstream end it joins or leaves", ge=1)
    interval_s: Size = key(..., "The longest time that one of its counts covers", le=86400)


class HistoryKeys(Section):
    usual: str | None = key(None, "CSV of each station's usual readings, as `learn` writes it")
    predictors: str | None = key(None, "The trees that `learn` fitted, as JSON")
    lacks: list[str] = key([], "What the past days did not show. Reports repeat it")


class ReadingKeys(Section):
    probe_columns: dict[str, str] = key({}, "For `follow`: the fixes' columns by role, as --probe-columns gives them")
    loop_columns: dict[str, str] = key({}, "The same for loops")
    units: dict[str, str] = key({}, "The units that the data showed, by heading")
    missing: dict[str, list[float]] = key({}, "The values that mark no reading, by heading, in m/s, veh/h or shares")
    signed_speeds: bool = key(False, "A fix's speed is negative where positions fall")
    timezone: str | None = key(None, "As --timezone")
    date_order: Literal["dmy", "mdy", "ymd"] | None = key(None, "As --date-order")
    decimal: Literal[".", ","] | None = key(None, "As --decimal")
    freeway: str | None = key(None, "As --freeway")
    heading: Literal["N", "S", "E", "W"] | None = key(None, "As --direction")
    detectors: dict[str, Annotated[list[str], Field(min_length=2, max_length=2)]] = key(
        {}, "The station and the lane of each detector that has a name of its own"
    )
    centre_line: dict[str, Any] = key({}, "The line that coordinates are matched to, as `estimate` stored it")


WorldName: Any = or_own(Literal["ctm", "sumo"])
Factor = Annotated[float, Field(ge=0.1, le=10)]
Period = Annotated[float, Field(ge=0.1, lt=1e12)]
Periods = Annotated[  # an error then speaks only of the form that was given, and leaves out a tag in brackets
    Annotated[Period, Tag("[one]")] | Annotated[list[Period], Field(min_length=1), Tag("[many]")],
    Discriminator(lambda given: "[many]" if isinstance(given, list | tuple) else "[one]"),
]


class WorldKeys(Section):
    model: WorldName = key("ctm", "What makes the true traffic: the filter's own model, SUMO, or a world of your own")
    seed: Seed = key(0, "Seed of the simulated day")
    capacity: Factor = key(1.0, "Multiplies the links' true capacities. The filter is not told, nor of the next three")
    free_speed: Factor = key(1.0, "Multiplies their true free speeds")
    demand: Size = key(1.0, "Multiplies the true demands", le=10)
    capacity_drop: Share = key(0.0, "The share of its capacity that a link loses at the head of a queue", lt=1)
    spread: Share | None = key(None, "Relative spread of speed between drivers. Unset: 0.1 for sumo, else 0", le=0.5)
    trucks: Share = key(0.05, "For sumo: the share of the vehicles that are trucks")
    config: str | None = key(None, "For sumo: your own .sumocfg, in place of a road that is built from the scenario")


class FaultModelKeys(Section):
    name: str = key(..., "Shown in `reason`")
    share: Positive = key(1.0, "Weight among the fault models")
    mean: Place = key(0.0, "The report is normal, with this mean plus `gain` times the true value")
    gain: Place = key(0.0, "See `mean`")
    sd: Positive = key(..., "Its standard deviation")
    relative: Size = key(0.0, "A part of the standard deviation that grows with the mean")


LoopFaultModel: Any = or_own(Literal["broad"] | list[FaultModelKeys])
ProbeFaultModel: Any = or_own(Literal["right", "wrong", "broad"] | list[FaultModelKeys] | None)
ModelName: Any = or_own(Literal["gaussian"])
AttackName: Any = or_own(Literal["ghost_jam", "masked_jam", "replay", "loop_ghost_jam", "loop_masked_jam"])


class GroupKeys(Section):
    model: ModelName = key(
        "gaussian", "What the filter expects of a healthy report: that, or a sensor model of your own"
    )
    alpha: Alpha | None = key(None, "This group's level, in place of filter.alpha")
    prior_odds: Positive = key(1.0, "For np: the odds of faulty to healthy before the report is seen")
    surprise: Share = key(0.0, "For trust: the chance that a healthy sensor sees what no particle holds")
    fault_start_s: float | None = key(None, "Simulated faults begin no earlier")
    fault_end_s: float | None = key(None, "Simulated faults end by then")


class LoopKeys(GroupKeys):
    count: int = key(41, "Simulated loops, evenly spaced; at most one on a link", ge=0)
    positions_m: list[Place] | None = key(None, "Where the simulated loops stand, in place of `count`")
    roads: list[str] = key([], "On a network, the road of each of `positions_m`")
    noise: Size = key(0.1, "Relative error of a healthy density, or of one vehicle's speed at a loop that counts")
    noise_floor: Positive = key(0.1, "Its error on an empty road, in veh/km")
    flow_noise: Size = key(0.04, "Relative error of a recorded flow, beyond that of counting")
    speed_noise: Positive = key(4.5, "Error of a recorded speed, in m/s")
    gate: GateName | None = key(None, "Unset: filter.gate if that is trust or the loops may be faulty, else none")
    fault_model: LoopFaultModel = key("broad", "What np, soft and trust expect of a bad loop")
    memory_s: Positive = key(21600.0, "For trust: how long a loop's record takes to fade")
    fault_rate: Share = key(0.0, "Share of the simulated loops that are faulty")
    faults: dict[str, Positive] = key(
        {"dead": 1.0, "stuck": 1.0, "miscalibrated": 1.0}, "Their faults, by weight", min_length=1
    )


class ProbeKeys(GroupKeys):
    mode: Literal["snapshot", "trips"] = key("snapshot", "Each device reports once, or drives and keeps reporting")
    penetration: Share = key(0.02, "Share of the vehicles that report")
    every_s: Periods = key(30.0, "For trips: between a device's reports. From a list, each device takes one at random")
    ids: Literal["kept", "rotated", "absent"] = key(
        "kept", "Whether a simulated device keeps its id, takes a new one every `id_life_s`, or gives none"
    )
    id_life_s: Positive = key(300.0, "See `ids`", ge=0.01)
    position_error_m: Size = key(0.0, "Error of a simulated device's position along the road", le=10_000)
    delay_s: Size = key(0.0, "Mean time that a simulated report takes to arrive. It is stamped on arrival", le=3600)
    devices: int | None = key(
        None, "For trips: keep this many on the road, in place of `penetration`", ge=0, le=20_000_000
    )
    noise: Size = key(0.2, "Relative error of a healthy speed")
    noise_floor: Positive = key(0.1, "Its error at a standstill, in m/s")
    speed_error_m_s: Positive = key(0.5, "In a world with vehicles, in place of those two: a device's own error")
    learn_model: bool | None = key(
        None, "Learn the spread of healthy reports and the filter's own error. Unset: unless the world is ctm"
    )
    gate: GateName | None = key(None, "This group's gate, in place of filter.gate")
    fault_model: ProbeFaultModel = key(
        None, "The paper's two faults, its zeros alone, a broad default, or a list. Unset: right for np, else broad"
    )
    memory_s: Positive = key(3600.0, "For trust: how long a device's record takes to fade")
    fault_rate: Share = key(0.3, "Share of the simulated devices that are faulty")
    faults: dict[str, Positive] = key({"paper": 1.0}, "Their faults, by weight", min_length=1)
    part_way: Share = key(0.0, "For trips: share of the faulty devices whose fault starts or stops on the way")
    sources: list[str] = key([], "Names of the providers that the simulated devices are dealt out to")
    trusted_sources: list[str] = key([], "For trust: sources whose reports the reference uses, as it does the loops'")
    spread_m_s: Positive | None = key(
        None,
        "For trust: how far honest drivers side by side differ; at least 3. Unset: 10, or 3 if none differ",
    )


class FilterKeys(Section):
    kind: Literal["local", "bootstrap"] = key("local", "Weights for each block of links, or one for the whole road")
    particles: int = key(1024, "Size of the ensemble", ge=1, lt=2**31)
    seed: Seed = key(0, "Seed of the filter")
    gate: GateName | None = key(None, "Unset: fisher for simulations, trust for recorded data")
    alpha: Alpha = key(0.01, "Level of fisher, np and predictive")
    capacity: Factor = key(1.0, "Multiplies the capacities in the filter's model alone, to compare models on one day")
    block_links: int = key(10, "For local: links in a block", ge=1)
    taper_links: Size = key(4.0, "For local: how far a report reaches into other blocks")
    widen: bool | None = key(
        None, "For simulations: let that reach grow past 1,024 particles. Unset: if taper_links is left at 4"
    )
    resample_below: Share = key(0.5, "Resample a block whose effective size falls under this share")
    incidents: bool | None = key(None, "Let particles carry losses of capacity. Unset: with the trust gate")
    feed: Literal["all", "clean", "loops", "probes", "nothing"] = key("all", "The reports to use; clean is a floor")
    clean_floor: bool | None = key(
        None, "Also run the clean floor. Unset: up to 8,192 particles, if anything is faulty"
    )


class IncidentKeys(Section):
    link: int = key(..., "The link that loses capacity, counted from 0", ge=0)
    start_s: float = key(..., "When")
    end_s: float = key(..., "Until")
    capacity: Share = key(0.3, "The share of its capacity that is left")


class AttackKeys(Section):
    kind: AttackName = key(
        ..., "Slow devices on a free road, fast ones in a queue, or trips from an hour ago. With loop_, the loops lie"
    )
    road: str | None = key(None, "On a network: the road that is attacked")
    from_m: Size = key(..., "Start of the stretch, from the upstream end")
    to_m: Size = key(..., "Its end")
    start_s: float = key(..., "When")
    end_s: float = key(..., "Until")
    ratio: Size = key(
        3.0, "Attackers for each other device on the stretch or, with a lead-in, that passes its start", le=10_000
    )
    speed_m_s: Size | None = key(None, "What they claim. Unset: 5 for a ghost jam, the free speed for a masked one")
    speed_share: Size | None = key(None, "Claim this share of the true speed instead", le=100)
    lead_in_m: Size = key(0.0, "How far they first drive honestly. With 0 they appear on the stretch")
    onset_s: Size = key(0.0, "The time that the lie takes to grow to its full size")
    period_s: Positive | None = key(None, "Lie only in the first half of each period this long")
    spread: bool = key(False, "Each takes a random part of the lie, which leaves no gap between them and the truth")
    forge_track: bool = key(True, "They move as they claim. If false, they move with the traffic")
    id_life_s: Positive | None = key(None, "Each takes a new id this often", ge=0.01)
    source: str | None = key(None, "The source that they report through. Unset: those of the other devices")


class Settings(Section):
    format_version: int = key(FORMAT_VERSION, "The version of this file's format", ge=1)
    name: str = key("Built-in corridor", "Shown in the report")
    recorded: bool = key(False, "It is of a real road: a live filter is then the one that `estimate` runs")
    corridor: CorridorKeys = CorridorKeys()
    time: TimeKeys = TimeKeys()
    noise: NoiseKeys = NoiseKeys()
    world: WorldKeys = WorldKeys()
    loops: LoopKeys = LoopKeys()
    probes: ProbeKeys = ProbeKeys()
    filter: FilterKeys = FilterKeys()
    drift: DriftKeys = DriftKeys()
    correction: CorrectionKeys = CorrectionKeys()
    reading: ReadingKeys = ReadingKeys()
    history: HistoryKeys = HistoryKeys()
    roads: list[RoadKeys] = key([], "The roads of a network whose positions do not rise from 0")
    routes: list[RouteKeys] = key([], "Routes over a network, whose travel times are wanted")
    stations: list[StationKeys] = key([], "The loop stations of a real road")
    ramps: list[RampKeys] = key([], "The ramps of a learned road whose counts the filter can use")
    incidents: list[IncidentKeys] = key([], "Losses of capacity in the truth, of which the filter is not told")
    attacks: list[AttackKeys] = key([], "Coordinated attacks. Those by devices need probes.mode = trips")
