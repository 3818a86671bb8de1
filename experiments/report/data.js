// Unpacking what explorer.py packed.
"use strict";

async function inflated(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

function nearest(values, wanted) {
  let [low, high] = [0, values.length - 1];
  const sign = values[high] < values[low] ? -1 : 1;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (sign * values[middle] <= sign * wanted) low = middle;
    else high = middle;
  }
  return Math.abs(values[low] - wanted) <= Math.abs(values[high] - wanted) ? low : high;
}

function unpackedReports(about, bytes) {
  const count = about.reports;
  const [time, place, value, link, sensor, quantity, reason] = [0, 1, 2, 3, 4, 5, 6].map((column) => {
    const joined = new Uint8Array(4 * count);
    for (let at = 0; at < joined.length; at++) joined[at] = bytes[(4 * column + (at & 3)) * count + (at >> 2)];
    return new Float32Array(joined.buffer);
  });
  return Array.from(time, (since, at) => ({
    time: about.times[0] + since,
    place: place[at],
    value: value[at],
    link: link[at],
    sensor: about.words.sensor[sensor[at]], // its kind, a space and its name
    quantity: about.words.quantity[quantity[at]],
    reason: about.words.reason[reason[at]], // empty if it was accepted
  }));
}

async function loadRun(holder) {
  const [text, maps, reports] = await Promise.all(["about", "maps", "reports"].map((name) => inflated(holder.dataset[name])));
  const about = JSON.parse(new TextDecoder().decode(text));
  const layers = new Map();

  // A row of values for each link, or undefined if this view has no such layer.
  function layer(view, name) {
    const key = `${view}/${name}`;
    if (!layers.has(key) && about.layers.includes(key)) {
      const { high, power } = about.quantities[name.split("_")[0]];
      let at = about.layers.indexOf(key) * about.places.length * about.times.length;
      const row = () => {
        let level = 0;
        return about.times.map(() => high * ((level = (level + maps[at++]) & 255) / 255) ** power);
      };
      layers.set(key, about.places.map(row));
    }
    return layers.get(key);
  }

  // Text with no zone, since Plotly would move a number to the reader's own.
  const stamp = (seconds) => new Date(1000 * (seconds + about.offset)).toISOString().slice(0, 19).replace("T", " ");
  return { ...about, layer, stamp, stamps: about.times.map(stamp), reports: unpackedReports(about, reports) };
}

// One road of a network, as a run of its own.
function roadOf(run, [name, first, stop]) {
  const holds = (link) => first <= link && link < stop;
  return {
    ...run,
    places: run.places.slice(first, stop),
    layer: (view, layer) => run.layer(view, layer)?.slice(first, stop),
    reports: run.reports.filter((report) => holds(report.link)),
    bottlenecks: run.bottlenecks.filter(([, , , link]) => holds(link)),
    contests: run.contests.filter(([, , , , road]) => road === name),
  };
}
