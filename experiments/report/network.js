// A network's map with its time slider. It opens each road's own page, whose address ends in #road=NAME.
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const COLOURS = Array.from({ length: 256 }, (_, level) => {
  const [at, share] = [Math.floor(level / 64), (level % 64) / 64];
  return `rgb(${VIRIDIS[at].map((low, channel) => Math.round(low + share * (VIRIDIS[at + 1][channel] - low)))})`;
});

// Each link on the canvas, a little to its right, so that both directions show.
function linesOf(segments, map) {
  const extent = (axis) => segments.reduce(([low, high], s) => [Math.min(low, s[axis], s[axis + 2]), Math.max(high, s[axis], s[axis + 2])], [Infinity, -Infinity]);
  const [[west, east], [south, north]] = [0, 1].map(extent);
  const scale = Math.min((map.width - 40) / (east - west || 1), (map.height - 40) / (north - south || 1));
  return segments.map(([x, y, toX, toY]) => {
    const right = 2.5 / (Math.hypot(toX - x, toY - y) || 1);
    const onScreen = (px, py) => [map.width / 2 + scale * (px - (west + east) / 2) + right * (toY - y), map.height / 2 - scale * (py - (south + north) / 2) + right * (toX - x)];
    return [...onScreen(x, y), ...onScreen(toX, toY)];
  });
}

// Returns a function that shows a sensor, on the page of its road.
async function exploreNetwork(run) {
  const [map, slider, chosen] = ["network-map", "network-moment", "road-name"].map(byId);
  const { roads, segments, worst } = run.network;
  const [lines, speeds, top] = [linesOf(segments, map), run.layer(run.views[0], "speed"), colouring(run, "speed").cmax];
  const roadAt = (link) => roads.find(([, first, stop]) => first <= link && link < stop);
  let pointed, wanted;

  function draw() {
    const pen = map.getContext("2d");
    const stroke = ([x, y, toX, toY], colour, width) => {
      Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: "round" }).beginPath();
      pen.moveTo(x, y);
      pen.lineTo(toX, toY);
      pen.stroke();
    };
    pen.clearRect(0, 0, map.width, map.height);
    if (pointed) lines.slice(pointed[1], pointed[2]).forEach((line) => stroke(line, "#000", 7));
    lines.forEach((line, link) => stroke(line, COLOURS[Math.min(Math.round((255 * speeds[link][slider.value]) / top), 255)], 4));
    Object.assign(pen, { font: "14px sans-serif", fillStyle: "#000" }).fillText(`0 to ${top.toFixed(0)} ${unitOf(run, "speed")}`, 10, 40);
    if (pointed) pen.fillText(pointed[0], 10, 62);
    COLOURS.forEach((colour, level) => Object.assign(pen, { fillStyle: colour }).fillRect(10 + level / 2, 10, 1, 12));
    byId("network-time").textContent = run.stamps[slider.value].slice(run.dated ? 0 : 11, 16);
  }

  function roadUnder(event) {
    const [x, y] = [event.offsetX, event.offsetY].map((each) => (each * map.width) / map.clientWidth);
    const gaps = lines.map((line) => Math.hypot((line[0] + line[2]) / 2 - x, (line[1] + line[3]) / 2 - y));
    return roadAt(gaps.reduce((best, gap, at) => (gap < gaps[best] ? at : best), 0));
  }

  const addressOf = ([name]) => `#road=${encodeURIComponent(name)}`;
  const open = (road) => (location.hash = addressOf(road));

  async function follow() {
    const number = roads.findIndex((road) => addressOf(road) === location.hash);
    document.querySelectorAll(".road-page").forEach((page, at) => (page.hidden = at !== number));
    document.body.classList.toggle("on-road", number >= 0);
    [byId("explorer").hidden, chosen.value] = [number < 0, ""];
    if (number < 0) return byId(decodeURIComponent(location.hash.slice(1)))?.scrollIntoView();
    scrollTo(0, 0);
    const [choose, sensor] = [await explore(roadOf(run, roads[number])), wanted];
    wanted = undefined;
    if (sensor) choose(sensor);
  }

  roads.forEach(([name], number) => chosen.add(new Option(name.slice(0, 100), number)));
  Object.assign(slider, { max: run.times.length - 1, value: worst, oninput: draw });
  chosen.onchange = () => chosen.value && open(roads[chosen.value]);
  map.onclick = (event) => open(roadUnder(event));
  map.onmousemove = (event) => pointed !== (pointed = roadUnder(event)) && draw();
  addEventListener("hashchange", follow);
  draw();
  await follow();
  return (sensor) => {
    const road = roadAt(run.reports.find((report) => report.sensor === sensor)?.link);
    if (road) open(road);
    wanted = road && sensor;
  };
}
