// What the reader has chosen, and redrawing when that changes. Users' text enters the page only as text.
const byId = (id) => document.getElementById(id);

function grouped(items, keyOf) {
  const groups = new Map();
  for (const item of items) (groups.get(keyOf(item)) ?? groups.set(keyOf(item), []).get(keyOf(item))).push(item);
  return groups;
}

function verdicts(run, sensor, reports) {
  if (!reports.length) return "None of its reports is in this page. decisions.parquet has them all.";
  const rejected = reports.filter((report) => report.reason);
  const reasons = [...grouped(rejected, (report) => report.reason)].sort((a, b) => b[1].length - a[1].length);
  const why = reasons.map(([reason, alike]) => `${reason} (${alike.length})`).join(", ");
  const sample = isLoop(sensor) && run.shares.loop < 1 ? ` These are a random ${(100 * run.shares.loop).toPrecision(2)}% of its readings.` : "";
  return `Rejected: ${rejected.length} of ${reports.length} readings.` + (why && ` Why: ${why}.`) + sample;
}

const sensorButtons = () => [...document.querySelectorAll("button[data-kind]")];
const sensorOf = (button) => `${button.dataset.kind} ${button.textContent}`;

// Shows one road, in place of any before. Returns a function that shows one of its sensors.
async function explore(run) {
  const sensors = grouped(run.reports, (report) => report.sensor);
  const loops = [...sensors.values()].map((reports) => reports[0]).filter((report) => isLoop(report.sensor));
  const listed = sensorButtons().map(sensorOf).filter((sensor) => !run.network || sensors.has(sensor));
  const offered = [...new Set([...loops.map((report) => report.sensor), ...listed])];
  const [start, end, head] = run.bottlenecks[0] ?? [run.times[0], run.times.at(-1), (run.places[0] + run.places.at(-1)) / 2];
  const state = {
    quantity: "speed",
    view: run.views[0],
    rejected: false,
    link: nearest(run.places, head - (run.places[1] - run.places[0] || 0) / 2),
    moment: nearest(run.times, (start + end) / 2),
    sensor: listed[0] ?? offered[0],
  };
  let colours;

  function showPlace() {
    const quantity = state.quantity === "uncertainty" ? "speed" : state.quantity;
    const place = run.places[state.link];
    const near = run.reports.filter((report) => report.quantity === quantity && Math.abs(report.place - place) <= run.near);
    byId("place-title").textContent = `At ${run.marker} ${place.toFixed(2)}, with the reports within ${run.near.toFixed(2)} ${run.length}`;
    return drawSeries(byId("place"), run, state.view, quantity, run.times, run.times.map(() => state.link), near);
  }

  function showSensor() {
    if (!state.sensor) return;
    const reports = (sensors.get(state.sensor) ?? []).sort((a, b) => a.time - b.time);
    if (![...byId("sensor").options].some((option) => option.value === state.sensor)) byId("sensor").add(new Option(nameOf(state.sensor), state.sensor));
    byId("sensor").value = state.sensor;
    byId("sensor-title").textContent = `${isLoop(state.sensor) ? "Loop" : "Device"} ${nameOf(state.sensor)}, against the estimate`;
    byId("sensor-why").textContent = verdicts(run, state.sensor, reports);
    [...byId("readings").children].forEach((node) => Plotly.purge(node));
    byId("readings").replaceChildren();
    for (const [quantity, own] of grouped(reports, (report) => report.quantity)) {
      const node = byId("readings").appendChild(Object.assign(document.createElement("div"), { className: "reading" }));
      const track = isLoop(state.sensor) ? run.times.map((time) => ({ time, place: own[0].place })) : own;
      drawSeries(node, run, state.view, quantity, track.map((each) => each.time), track.map((each) => nearest(run.places, each.place)), own);
    }
  }

  function showRoad() {
    const stamp = run.stamps[state.moment];
    byId("road-title").textContent = `The road at ${stamp.slice(run.dated ? 0 : 11, 16)}`;
    return run.outline && drawRoad(byId("road"), run, state, colours);
  }

  function showAll() {
    colours = run.outline && { values: valuesOf(run, state.view, state.quantity), scale: colouring(run, state.quantity) };
    return Promise.all([drawMap(byId("map"), run, state, loops), showPlace(), showSensor(), showRoad()]);
  }

  function choose(sensor) {
    state.sensor = sensor;
    showSensor();
    byId("sensor-title").scrollIntoView({ block: "start" });
  }

  function clicked({ points: [point] }, link) {
    if (point.customdata) return choose(point.customdata);
    if (link === undefined) return;
    state.link = link;
    drawMap(byId("map"), run, state, loops);
    showPlace();
  }

  for (const node of document.querySelectorAll("#explorer .js-plotly-plot")) Plotly.purge(node);
  for (const id of ["sensor-title", "sensor-why", "readings"]) byId(id).replaceChildren();
  [byId("quantity").value, byId("rejected").checked] = [state.quantity, state.rejected];
  byId("view").replaceChildren(...run.views.map((view) => new Option(view)));
  byId("sensor").replaceChildren(...offered.map((sensor) => new Option(nameOf(sensor), sensor)));
  byId("sensor").parentNode.hidden = !state.sensor;
  Object.assign(byId("moment"), { max: run.times.length - 1, value: state.moment });
  byId("road-part").hidden = !run.outline;
  await showAll();

  for (const name of ["quantity", "view"]) byId(name).onchange = (event) => showAll((state[name] = event.target.value));
  byId("rejected").onchange = (event) => showAll((state.rejected = event.target.checked));
  byId("sensor").onchange = (event) => showSensor((state.sensor = event.target.value));
  byId("moment").oninput = (event) => showRoad((state.moment = Number(event.target.value)));
  byId("map").on("plotly_click", (event) => clicked(event, nearest(run.places, event.points[0].y)));
  byId("place").on("plotly_click", (event) => clicked(event));
  if (run.outline) byId("road").on("plotly_click", (event) => clicked(event, event.points[0].pointNumber));
  return choose;
}
