"""A known road, written in random mixes of the layouts and quirks that real exports have."""

import gzip
import io
import itertools
import json
import re
import zipfile

import numpy as np

from roadfuse import InputError
from tests.sensors.files.files import MPH, read, readings

SPEED_M_S, FLOW_VEH_H, LENGTH_M, LANES = 27.8, 3600.0, 2400.0, 3
START = np.datetime64("2024-03-13T07:00:00")
_DEGREE_M = 111_160  # northwards, at this latitude
LINE = json.dumps({"type": "LineString", "coordinates": [[-7.1, 46.2], [-7.1, 46.24]]})


class Writer:
    """`has` draws a quirk once and remembers it."""

    def __init__(self, seed):
        self.random, self.quirks = np.random.default_rng(seed), {}

    def pick(self, name, *options):
        return self.quirks.setdefault(name, options[self.random.integers(len(options))])

    def has(self, name, chance=0.15):
        return self.quirks.setdefault(name, bool(self.random.random() < chance))

    def noisy(self, value):
        return value * (1 + self.random.uniform(-0.03, 0.03))

    def clock(self, seconds, fine):
        stamp = str(START + int(seconds))
        day, time = stamp.split("T")
        return {
            "iso": {"time": stamp.replace("T", " ")},
            "utc": {"Time (UTC)": stamp.replace("T", " ")},
            "zone": {"timestamp": stamp, "tz": "+01:00"},
            "unix": {"timestamp": int((START + int(seconds)).astype(int))},
            "us": {"Date/Time": f"3/13/2024 {time}"},
            "digits": {"date": day, "time": int(time.replace(":", "")[: 6 if fine else 4])},
            "minutes": {"time": stamp[:-3]},
        }[self.pick("clock", "iso", "iso", "utc", "zone", "unix", "us", "digits", "minutes")]

    def speed(self, m_s):
        name, size = self.pick(
            "speed", ("speed_kmh", 1 / 3.6), ("Speed (mph)", MPH), ("speed_m_s", 1), ("speed", 1 / 3.6), ("units", MPH)
        )
        value = round(m_s / size, 1) if m_s > 0 or not self.has("placeholder") else 255
        return {"speed": value, "speed units": "mph"} if name == "units" else {name: value}

    def place(self, m):
        return {
            "m": {"position_m": m},
            "km": {"km": m / 1000},
            "miles": {"Postmile": round(m / 1609.344, 4)},
            "chainage": {"chainage": f"{12 + m // 1000:.0f}+{m % 1000:03.0f}"},
            "bare": {"position": m / 1000},
            "degrees": {"lat": round(46.201 + m / _DEGREE_M, 6), "lon": -7.1},
            "letters": {"LATITUDE": round(46.201 + m / _DEGREE_M, 6), "N/S": "N", "LONGITUDE": 7.1, "E/W": "W"},
        }[self.pick("place", "m", "km", "miles", "chainage", "bare", "degrees", "letters")]

    def text(self, rows):
        mark = self.pick("separator", ",", ",", ";", "\t")
        rows = [rows[at] for at in self.random.permutation(len(rows))] if self.has("shuffled") else rows
        lines = [mark.join(map(str, cells)) for cells in (rows[0], *(row.values() for row in rows))]
        text = "\n".join(["Traffic export"] * self.has("title") + lines) + "\n"
        return (text.replace(".", ",") if mark == ";" and self.has("decimal comma", 0.5) else text).encode()

    def packed(self, files):
        if self.has("zip"):
            with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
                for name, each in (files | {"about.txt": b"Made up, for a test."}).items():
                    archive.writestr(f"export/{name}", each)
            return {"export.zip": content.getvalue()}
        return {f"{name}.gz": gzip.compress(each) for name, each in files.items()} if self.has("gzip") else files

    def loops(self):
        kinds = {f"0{n}": (600 * n, "Mainline", "Northbound", SPEED_M_S, FLOW_VEH_H) for n in range(5)}
        kinds |= {"07": (900, "Entrance", "Northbound", 12, 500)} if self.has("ramp") else {}
        if self.has("other carriageway"):
            kinds |= {f"1{n}": (600 * n + 250, "Mainline", "Southbound", 9, 2700) for n in range(4)}
        starts = [*range(0, 900, 60), *range(900, 3901, 300)] if self.has("interval changes") else range(0, 4501, 300)
        rows, stations, apart = [], [], self.has("station table", 0.5)
        for name, (m, kind, way, speed, flow) in kinds.items():
            facts = self.place(m) | {"lanes": LANES}
            facts |= {self.pick("type", "type", "Art"): kind} if self.has("ramp") else {}
            if self.has("other carriageway"):
                facts |= {"Travel": way} if self.has("in words", 0.5) else {"side": 1 + (way == "Southbound")}
            stations.append({"station": name.lstrip("0") or "0" if self.has("zeros dropped") else name} | facts)
            for start, end in itertools.pairwise(starts):
                for row in self.lanes(end - start, speed, flow):
                    rows.append({"station": name} | self.clock(start, False) | ({} if apart else facts) | row)
        return {"loops": self.packed({"loops.csv": self.text(rows)})} | (
            {"stations": self.text(stations)} if apart else {}
        )

    def lanes(self, seconds, speed, flow):
        layout, unit = (
            self.pick("lanes", "whole", "whole", "rows", "total"),
            self.pick("flow", "count", "rate", "bare", "lane"),
        )
        seconds = 60 if self.has("polled") else seconds
        broken = self.has("flag") and self.random.random() < 0.15
        flows = [
            round(self.noisy(flow) / LANES * (seconds / 3600 if unit in ("count", "bare") else 1)) for _ in range(LANES)
        ]
        whole = round(sum(flows) / LANES) if unit == "lane" else sum(flows)
        lanes = {"": whole} if layout == "whole" else dict(enumerate(flows, 1))
        lanes |= {self.pick("total", "Total", 9): sum(flows)} if layout == "total" else {}
        heading = {"count": "count", "rate": "flow_veh_h", "bare": "volume", "lane": "Flow (veh/h/lane)"}[unit]
        for lane, value in lanes.items():
            missing = self.has("placeholder") and self.random.random() < 0.1
            row = {"lane": lane} if lane else {}
            row |= {heading: 7 * broken or value} | self.speed(2 if broken else 0 if missing else self.noisy(speed))
            row |= {"interval_s": seconds} if self.has("polled") else {}
            if self.has("flag"):
                name, good, bad = self.pick("flags", ("valid", "true", "false"), ("q2", "OK", "ERROR"), ("code", 2, 5))
                row |= {name: bad if broken else good}
            yield row

    def probes(self):
        files, back = {}, self.has("falling")
        for car in range(8):
            speed, rows, offset = LENGTH_M / round(LENGTH_M / self.noisy(SPEED_M_S)), [], 700 * self.random.integers(8)
            for m in np.linspace(0, LENGTH_M, 18):
                seconds = round(m / speed)
                m = min(round(seconds * speed), LENGTH_M)
                row = self.clock(40 * car + seconds, True) | self.place(LENGTH_M - m if back else m)
                if not self.has("no speed"):
                    said = self.speed(
                        0 if self.random.random() < 0.3 * (self.has("zeros") or self.has("placeholder")) else speed
                    )
                    row |= {
                        k: -v if back and self.has("signed", 0.5) and v not in ("mph", 255) else v
                        for k, v in said.items()
                    }
                if "degrees" in self.quirks.values() and self.has("trip meter", 0.3):
                    row |= {"Distance (m)": offset + m}
                rows.append(row if self.has("file for each") else {"device": f"c{car}"} | row)
            files.setdefault(f"car{car}.csv" if self.has("file for each") else "fixes.csv", []).extend(rows)
        files = self.packed({name: self.text(rows) for name, rows in files.items()})
        return {"probes": files} | ({"line": LINE} if self.quirks["place"] in ("degrees", "letters") else {})


# What a refusal must name, for each quirk that may be refused.
CAUSES = {
    "other carriageway": "directions|parts the stations",
    "flag": "'code'",
    "clock": "too coarse",
    "place": "'position': its unit",
    "speed": "'speed': its unit",
    "flow": "'volume': its unit",
}


def outcome(seed, folder):
    """`right`, `refused` with its cause named, or else what went wrong. Answers that are called the only ones are
    pasted, and must then be right too.
    """
    writer, flags = Writer(seed), ""
    files = writer.loops() if seed % 3 else writer.probes()
    for _ in range(2):
        try:
            observed = read(folder, flags, **files)
            break
        except InputError as error:
            if not any(re.search(cause, str(error)) for quirk, cause in CAUSES.items() if writer.quirks.get(quirk)):
                return f"{error} {writer.quirks}"
            if flags or "alone fit" not in str(error):
                return "refused"
            flags = str(error).splitlines()[-1]
    if observed.loops:
        places = [series.station.position_m for series in observed.loops]
        speeds, flows = (readings(observed, name) for name in ("speed", "flow"))
    else:
        places, speeds, flows = observed.fixes.position_m, observed.fixes.speed_m_s, [FLOW_VEH_H]
    errors = [
        np.nanmax(np.abs(np.divide(a, b) - 1))
        for a, b in ((speeds, SPEED_M_S), (flows, FLOW_VEH_H), (np.ptp(places), LENGTH_M))
    ]
    return (
        "right"
        if max(errors) < 0.07 and len(observed.fixes.names) in (0, 8)
        else f"off by {errors} {flags} {writer.quirks}"
    )
