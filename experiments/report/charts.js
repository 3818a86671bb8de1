// The charts. Colours differ in lightness and markers in shape, so that neither needs colour vision.
const [BLUE, VERMILION, BAND] = ["#0072B2", "#D55E00", "rgba(86, 180, 233, 0.35)"];
const scaleOf = (colours) => colours.map((colour, at) => [at / (colours.length - 1), colour]);
const SCALES = {
  speed: "Viridis",
  density: scaleOf(["#fcfdbf", "#fc8961", "#b73779", "#51127c", "#000004"]),
  flow: "Cividis",
  uncertainty: scaleOf(["#fcfbfd", "#9e9ac8", "#3f007d"]),
};
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]] };

// Plotly reads tags in its text, and a name is the user's.
const plain = (text) => text.replace(/[&<>%]/g, (letter) => `&#${letter.charCodeAt(0)};`);
const nameOf = (sensor) => sensor.slice(sensor.indexOf(" ") + 1);
const isLoop = (sensor) => sensor.startsWith("loop ");
const unitOf = (run, quantity) => run.quantities[quantity === "uncertainty" ? "speed" : quantity].unit;

function timeAxis(run) {
  const days = run.times.at(-1) - run.times[0] > 86400;
  const day = run.dated ? "%e %b" : "day %-j";
  return {
    type: "date",
    tickformat: days ? `%H:%M<br>${day}` : "%H:%M",
    hoverformat: (days || run.dated ? `${day} ` : "") + "%H:%M:%S",
    title: { text: plain(run.zone ?? "") },
    automargin: true,
  };
}

function layoutOf(run, label, more = {}) {
  return {
    margin: { l: 52, r: 8, t: 28, b: 28 },
    font: { family: "system-ui, sans-serif", size: 13 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    hovermode: "closest",
    xaxis: timeAxis(run),
    yaxis: { title: { text: label }, rangemode: "tozero" },
    ...more,
  };
}

function valuesOf(run, view, quantity) {
  if (quantity !== "uncertainty") return run.layer(view, quantity);
  const [low, high] = ["speed_p05", "speed_p95"].map((name) => run.layer(view, name) ?? run.layer(view, "speed"));
  return high.map((row, link) => row.map((value, at) => value - low[link][at]));
}

// One scale for all views, whose end a few extremes do not set.
function colouring(run, quantity) {
  const sample = valuesOf(run, run.views[0], quantity).flatMap((row) => row.filter((_, at) => at % 5 === 0));
  const high = Float32Array.from(sample).sort()[Math.floor(0.998 * sample.length)] || 1;
  const colorbar = { title: { text: unitOf(run, quantity) }, thickness: 12, xpad: 4 };
  return { colorscale: SCALES[quantity], cmin: 0, cmax: high, colorbar };
}

function reportTraces(run, reports, y) {
  return [false, true].map((rejected) => {
    const some = reports.filter((report) => Boolean(report.reason) === rejected);
    return {
      name: rejected ? "rejected" : "accepted",
      mode: "markers",
      x: some.map((report) => run.stamp(report.time)),
      y: some.map(y),
      customdata: some.map((report) => report.sensor),
      text: some.map((report) => {
        const verdict = report.reason ? `rejected: ${report.reason}` : "accepted";
        return `${plain(nameOf(report.sensor))}<br>${report.value.toFixed(1)} ${unitOf(run, report.quantity)}, ${plain(verdict)}`;
      }),
      hovertemplate: "%{x}<br>%{text}<extra></extra>",
      marker: rejected ? { symbol: "x", size: 7, color: VERMILION, line: { width: 0.5, color: "white" } } : { size: 4, color: "#444" },
    };
  });
}

// SVG slows down with more markers than this.
const thinned = (reports) => reports.filter((_, at) => at % Math.ceil(reports.length / 3000) === 0);

function drawMap(node, run, state, loops) {
  const { cmax, colorscale, colorbar } = colouring(run, state.quantity);
  const label = state.quantity === "uncertainty" ? "90% interval of speed: " : "";
  const traces = [
    {
      type: "heatmap",
      x: run.stamps,
      y: run.places,
      z: valuesOf(run, state.view, state.quantity),
      zmin: 0,
      zmax: cmax,
      colorscale,
      colorbar,
      hovertemplate: `%{x}<br>${run.marker} %{y:.2f}<br>${label}%{z:,.0f} ${unitOf(run, state.quantity)}<extra></extra>`,
    },
    {
      mode: "markers",
      xaxis: "x2",
      x: loops.map(() => 0),
      y: loops.map((report) => report.place),
      customdata: loops.map((report) => report.sensor),
      text: loops.map((report) => plain(nameOf(report.sensor))),
      hovertemplate: "%{text}<extra></extra>",
      marker: { symbol: "triangle-right", size: 10, color: BLUE },
    },
  ];
  if (state.rejected) traces.push(reportTraces(run, thinned(run.reports.filter((report) => report.reason)), (report) => report.place)[1]);
  const line = (x0, x1, y0, y1, look, more) => ({ type: "line", x0, x1, y0, y1, line: look, ...more });
  const worst = run.bottlenecks.slice(0, 9);
  const shapes = worst.map(([start, end, place]) => line(run.stamp(start), run.stamp(end), place, place, { color: "black", width: 2 }));
  shapes.push(line(0, 1, run.places[state.link], run.places[state.link], { color: "#888", width: 1.5, dash: "dot" }, { xref: "x domain" }));
  if (run.forecast) shapes.push(line(run.stamp(run.forecast), run.stamp(run.forecast), 0, 1, { color: "black", dash: "dash" }, { yref: "paper" }));
  const annotations = worst.map(([start, , place, , rank]) => (
    { x: run.stamp(start), y: place, text: `${rank}`, showarrow: false, xanchor: "left", yanchor: "middle", bgcolor: "white", bordercolor: "black", font: { size: 11 } }
  ));
  run.contests.forEach(([start, end, from, to, , number]) => {
    for (const look of [{ color: "white" }, { color: "black", dash: "dash" }]) shapes.push(line(run.stamp(start), run.stamp(end), from, to, look, { type: "rect" }));
    annotations.push({ x: run.stamp(start), y: to, text: `C${number}`, showarrow: false, xanchor: "left", yanchor: "bottom", bgcolor: "white", font: { size: 11 } });
  });
  const half = 0.51 * (run.places[1] - run.places[0] || run.near);
  return Plotly.react(node, traces, layoutOf(run, "", {
    xaxis: { ...timeAxis(run), domain: [0.025, 1], range: [run.stamps[0], run.stamps.at(-1)] },
    xaxis2: { domain: [0, 0.025], visible: false, fixedrange: true },
    yaxis: { title: { text: `Position (${run.length}), travel upwards` }, range: [run.places[0] - half, run.places.at(-1) + half], anchor: "x2", showgrid: false, zeroline: false },
    showlegend: false,
    uirevision: "kept",
    shapes,
    annotations,
  }), CONFIG);
}

// The estimate and its interval at some times, and at the link that each of them has.
function estimateTraces(run, view, quantity, times, links) {
  const along = (layer) => times.map((time, at) => layer[links[at]][nearest(run.times, time)]);
  const x = times.map(run.stamp);
  const [low, high] = ["_p05", "_p95"].map((end) => run.layer(view, quantity + end));
  const edge = { x, mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
  const band = low ? [{ ...edge, y: along(low), showlegend: false }, { ...edge, y: along(high), fill: "tonexty", fillcolor: BAND, name: "90% interval" }] : [];
  const hovertemplate = `%{x}<br>%{y:,.0f} ${unitOf(run, quantity)}<extra></extra>`;
  const name = view === "Truth" ? "truth" : "estimate";
  const mode = times.length > 1 ? "lines" : "markers";
  return [...band, { x, y: along(run.layer(view, quantity)), mode, line: { color: BLUE }, marker: { symbol: "line-ew-open", size: 24 }, name, hovertemplate }];
}

function drawSeries(node, run, view, quantity, times, links, reports) {
  const traces = [...estimateTraces(run, view, quantity, times, links), ...reportTraces(run, thinned(reports), (report) => report.value)];
  const layout = layoutOf(run, `${quantity} (${unitOf(run, quantity)})`, { showlegend: true });
  if (reports.some((report) => Math.abs(report.value) > 3 * run.quantities[quantity].high)) layout.yaxis.range = [0, 3 * run.quantities[quantity].high];
  return Plotly.react(node, traces, layout, CONFIG);
}

function drawRoad(node, run, state, colours) {
  const [x, y] = run.outline;
  const color = colours.values.map((row) => row[state.moment]);
  const text = color.map((value, link) => `${run.marker} ${run.places[link].toFixed(2)}<br>${value.toFixed(0)} ${unitOf(run, state.quantity)}`);
  const road = { x, y, text, mode: "lines+markers", line: { color: "#999", width: 12 }, marker: { size: 10, color, ...colours.scale }, hovertemplate: "%{text}<extra></extra>" };
  return Plotly.react(node, [road], layoutOf(run, "", {
    xaxis: { title: { text: `East (${run.length})` }, zeroline: false, automargin: true },
    yaxis: { title: { text: `North (${run.length})` }, zeroline: false, scaleanchor: "x" },
    annotations: [{ x: x[0], y: y[0], text: "traffic enters", arrowhead: 0, bgcolor: "white" }],
    uirevision: "kept",
  }), CONFIG);
}
