// A network's map with its time slider, and each road's speeds over time. network.py packs the data.
"use strict";

(async () => {
  const part = (id) => document.getElementById(id);
  const [text, levels] = await Promise.all(["about", "speeds"].map((name) => inflated(part("network").dataset[name])));
  const about = JSON.parse(new TextDecoder().decode(text));
  const [map, chart, slider, chosen] = ["network-map", "road-chart", "moment", "road-name"].map(part);
  const links = about.segments.length;
  const span = (road) => [about.roads[road][1], about.roads[road + 1]?.[1] ?? links];
  const stops = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]]; // viridis
  const colours = Array.from({ length: 256 }, (_, level) => {
    const [at, share] = [Math.floor(level / 64), (level % 64) / 64];
    return `rgb(${stops[at].map((low, channel) => Math.round(low + share * (stops[at + 1][channel] - low)))})`;
  });

  const extent = (axis) => about.segments.reduce(([low, high], s) => [Math.min(low, s[axis], s[axis + 2]), Math.max(high, s[axis], s[axis + 2])], [Infinity, -Infinity]);
  const [[west, east], [south, north]] = [0, 1].map(extent);
  const scale = Math.min((map.width - 40) / (east - west || 1), (map.height - 40) / (north - south || 1));
  const lines = about.segments.map(([x, y, toX, toY]) => {
    const right = 2.5 / (Math.hypot(toX - x, toY - y) || 1); // so that both directions show
    const onScreen = (px, py) => [map.width / 2 + scale * (px - (west + east) / 2) + right * (toY - y), map.height / 2 - scale * (py - (south + north) / 2) + right * (toX - x)];
    return [...onScreen(x, y), ...onScreen(toX, toY)];
  });

  function drawMap() {
    const pen = map.getContext("2d");
    const stroke = ([x, y, toX, toY], colour, width) => {
      Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: "round" }).beginPath();
      pen.moveTo(x, y);
      pen.lineTo(toX, toY);
      pen.stroke();
    };
    pen.clearRect(0, 0, map.width, map.height);
    lines.slice(...span(+chosen.value)).forEach((line) => stroke(line, "#000", 7));
    lines.forEach((line, link) => stroke(line, colours[levels[slider.value * links + link]], 4));
    Object.assign(pen, { font: "14px sans-serif", fillStyle: "#000" }).fillText(`0 to ${about.top.toFixed(0)} ${about.unit}`, 10, 40);
    colours.forEach((colour, level) => Object.assign(pen, { fillStyle: colour }).fillRect(10 + level / 2, 10, 1, 12));
    part("network-time").textContent = about.times[slider.value];
  }

  function drawRoad() {
    const [pen, [first, stop], moments] = [chart.getContext("2d"), span(+chosen.value), about.times.length];
    const [left, width, height] = [110, chart.width - 120, chart.height - 30];
    pen.clearRect(0, 0, chart.width, chart.height);
    for (let moment = 0; moment < moments; moment++) {
      for (let link = first; link < stop; link++) {
        pen.fillStyle = colours[levels[moment * links + link]];
        pen.fillRect(left + (width * moment) / moments, (height * (stop - 1 - link)) / (stop - first), width / moments + 1, height / (stop - first) + 1);
      }
    }
    Object.assign(pen, { font: "14px sans-serif", fillStyle: "#000" });
    for (let tick = 0; tick < 5; tick++) {
      const [link, moment] = [Math.round(((stop - first - 1) * tick) / 4), Math.floor((moments * tick) / 5)];
      pen.fillText(`${about.marker} ${about.places[first + link].toFixed(1)}`, 0, Math.max(height * (1 - (link + 0.5) / (stop - first)), 12));
      pen.fillText(about.times[moment], left + (width * moment) / moments, height + 20);
    }
  }

  function draw() {
    drawMap();
    drawRoad();
  }

  about.roads.forEach(([name], road) => chosen.add(new Option(name, road)));
  Object.assign(slider, { max: about.times.length - 1, value: about.worst, oninput: drawMap });
  chosen.onchange = draw;
  map.onclick = (event) => {
    const [x, y] = [event.offsetX, event.offsetY].map((each) => (each * map.width) / map.clientWidth);
    const gaps = lines.map((line) => Math.hypot((line[0] + line[2]) / 2 - x, (line[1] + line[3]) / 2 - y));
    const link = gaps.reduce((best, gap, at) => (gap < gaps[best] ? at : best), 0);
    chosen.value = about.roads.findLastIndex(([, first]) => first <= link);
    draw();
  };
  draw();
})();
