// The status page. Names come from users, so nothing here builds markup from text.
"use strict";

const [BLUE, ORANGE, GREY, RED, INK] = ["#1d62b8", "#d97706", "#8793a1", "#dc2626", "#1d2733"];
/** The central 90% of a normal distribution, in standard deviations. */
const BAND = 1.645;
const SHADES = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];

/** @param {string} id */
const byId = (id) => document.getElementById(id);

/** @param {string} tag @param {string} text */
const textNode = (tag, text) => Object.assign(document.createElement(tag), { textContent: text });

/** @param {number | undefined} value */
const figure = (value) => (value == null ? "-" : String(Number(value.toPrecision(3))));

/** @param {number} time @param {number} step */
const moment = (time, step) => new Date(time).toISOString().replace("T", " ").slice(...(step >= 864e5 ? [0, 10] : step >= 6e4 ? [5, 16] : [11, 19]));

/** @param {Element} parent @param {string} tag @param {object} attributes @param {string} [text] */
function draw(parent, tag, attributes, text = "") {
  const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
  node.textContent = text;
  return node;
}

/** @param {number[]} values @returns {number[]} */
function range(values) {
  const known = values.filter(Number.isFinite);
  const [low, high] = known.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [known[0] ?? 0, known[0] ?? 1]);
  return low < high ? [low, high] : [low - 0.5, high + 0.5];
}

/** @param {number[]} ends @param {number} count @param {boolean} isTime @returns {[number, string][]} */
function ticks([low, high], count, isTime) {
  const rough = (high - low) / count;
  const unit = isTime ? ([864e5, 36e5, 6e4].find((unit) => rough >= unit / 2) ?? 1) : 1;
  const power = unit * 10 ** Math.floor(Math.log10(Math.max(rough / unit, isTime ? 1 : 0)));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const found = Array.from({ length: count + 1 }, (_, i) => (Math.ceil(low / step) + i) * step);
  return found.filter((at) => at <= high).map((at) => [at, isTime ? moment(at, step) : String(Number(at.toPrecision(9)))]);
}

/** Empty axes with a key, in place of what was there.
 * @param {string} id @param {number[]} xs @param {number[]} ys @param {[string, string][]} key @param {boolean} [isTime] */
function axes(id, xs, ys, key, isTime = false) {
  const [box, xEnds, yEnds] = [byId(id), range(xs), range(ys)];
  const [width, height] = [box.clientWidth, id === "series" ? 230 : 170];
  box.replaceChildren();
  const svg = draw(box, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img" });
  const x = (value) => 52 + ((value - xEnds[0]) / (xEnds[1] - xEnds[0])) * (width - 84);
  const y = (value) => height - 22 - ((value - yEnds[0]) / (yEnds[1] - yEnds[0])) * (height - 46);
  for (const [at, label] of ticks(xEnds, Math.ceil(width / 130), isTime)) draw(svg, "text", { x: x(at), y: height - 5, "text-anchor": "middle" }, label);
  for (const [at, label] of ticks(yEnds, 4, false)) {
    draw(svg, "line", { x1: 52, x2: width - 32, y1: y(at), y2: y(at), stroke: "#e5e9ee" });
    draw(svg, "text", { x: 46, y: y(at) + 4, "text-anchor": "end" }, label);
  }
  key.reduce((left, [label, fill]) => {
    draw(svg, "rect", { x: left, y: 3, width: 10, height: 10, fill });
    return left + 30 + draw(svg, "text", { x: left + 14, y: 12 }, label).getComputedTextLength();
  }, 52);
  const points = (pairs) => pairs.map(([a, b]) => `${x(a)},${y(b)}`).join(" ");
  return { svg, x, y, points, line: (pairs, stroke) => draw(svg, "polyline", { points: points(pairs), stroke, fill: "none", "stroke-width": 1.6 }) };
}

/** @param {object} view */
function showSeries(view) {
  const edge = (run, side) => run.map(([time, mean, std]) => [time, mean + side * BAND * (std ?? 0)]);
  const runs = [[view.analysis, BLUE], [[...view.analysis.slice(-1), ...view.forecast], ORANGE]];
  const since = view.analysis[0]?.[0] ?? -Infinity;
  const observations = view.observations.filter(([time]) => time >= since);
  const isKept = (fate) => ["used", "evaluated", "waiting"].includes(fate);
  const all = [...runs.flatMap(([run]) => [...edge(run, 1), ...edge(run, -1)]), ...observations.filter((point) => isKept(point[2]))];
  const values = all.map((point) => point[1]);
  const key = [["analysis", BLUE], ["forecast, with 90% band", ORANGE], ["observed", INK], ["only scored, or waiting", GREY], ["left out", RED]];
  const plot = axes("series", all.map((point) => point[0]), values, key, true);
  for (const [run, fill] of runs) {
    draw(plot.svg, "polygon", { points: plot.points([...edge(run, 1), ...edge(run, -1).reverse()]), fill, opacity: 0.2 });
    plot.line(run, fill);
  }
  const [low, high] = range(values);
  for (const [time, value, fate] of observations) {
    const fill = fate === "used" ? INK : isKept(fate) ? GREY : RED;
    const dot = draw(plot.svg, "circle", { cx: plot.x(time), cy: plot.y(Math.min(high, Math.max(low, value))), r: 2.2, fill });
    draw(dot, "title", {}, `${value}: ${fate}`);
  }
  byId("series-title").textContent = `Analysis and forecast at ${view.station || `element ${view.element}`} (UTC)`;
}

/** @param {object} view */
function showField(view) {
  const [low, high] = range(view.field.flat());
  const colour = (value) => {
    const at = (3.999 * (value - low)) / (high - low);
    return `rgb(${SHADES[Math.floor(at)].map((part, i) => part + (at % 1) * (SHADES[Math.floor(at) + 1][i] - part))})`;
  };
  const key = [low, (low + high) / 2, high].map((value) => [figure(value), colour(value)]);
  const isMap = view.axes.length === 2;
  byId("field-title").textContent = isMap ? "The latest analysis; click to choose a place" : "The analysis, by time and element";
  if (isMap) {
    const places = view.positions.map((place) => (view.axes[0] === "lat" ? [place[1], place[0]] : place));
    const plot = axes("field", places.map((place) => place[0]), places.map((place) => place[1]), key);
    const side = Math.min(12, Math.max(4, 330 / Math.sqrt(places.length)));
    (view.field[0] ?? []).forEach((value, i) => {
      if (places[i][0] == null) return;
      const [x, y] = [plot.x(places[i][0]) - side / 2, plot.y(places[i][1]) - side / 2];
      draw(plot.svg, "rect", { x, y, width: side, height: side, fill: colour(value) }).onclick = () => choose(view.elements[i]);
    });
  } else if (view.field.length) {
    const [times, rows] = [range(view.analysis.map((point) => point[0])), range(view.elements)];
    const canvas = Object.assign(document.createElement("canvas"), { width: view.field.length, height: view.elements.length });
    const [plot, brush] = [axes("field", times, rows, key, true), canvas.getContext("2d")];
    view.field.forEach((state, step) => state.forEach((value, i) => {
      brush.fillStyle = colour(value);
      brush.fillRect(step, canvas.height - 1 - i, 1, 1);
    }));
    const [x, y] = [plot.x(times[0]), plot.y(rows[1])];
    draw(plot.svg, "image", { href: canvas.toDataURL(), x, y, width: plot.x(times[1]) - x, height: plot.y(rows[0]) - y, preserveAspectRatio: "none" });
  }
}

/** @param {string} id @param {object[]} cycles @param {[string, string, string][]} curves the label, colour and field of each */
function showCycles(id, cycles, curves) {
  const runs = curves.map(([, , field]) => cycles.map((cycle) => [cycle.number, cycle.diagnostics[field]]));
  const plot = axes(id, cycles.map((cycle) => cycle.number), [0, ...runs.flat().map((point) => point[1])], curves);
  runs.forEach((run, i) => plot.line(run, curves[i][1]));
}

/** @param {object[]} groups */
function showDepartures(groups) {
  const columns = { used_count: "used", rejected_count: "left out", background_bias: "bias", background_rms: "RMS, background", analysis_rms: "RMS, analysis", chi_squared: "χ²", stated_sigma: "sigma", estimated_sigma: "estimated sigma", influence: "influence" };
  const row = (tag, cells) => {
    const row = document.createElement("tr");
    row.append(...cells.map((cell) => textNode(tag, cell)));
    return row;
  };
  const rows = groups.map((group) => row("td", [group.station, group.variable, ...Object.keys(columns).map((name) => figure(group[name]))]));
  byId("departures").replaceChildren(row("th", ["station", "variable", ...Object.values(columns)]), ...rows);
}

/** @param {string} id @param {string[]} names */
function offer(id, names) {
  const list = byId(id);
  if (JSON.stringify([...list.options].map((option) => option.value)) !== JSON.stringify(names)) {
    list.replaceChildren(...names.map((name) => new Option(name, name, false, name === asked.get(id))));
  }
  if (id !== "stations") list.parentElement.hidden = names.length === 0;
}

/** @param {string} path */
async function fetched(path) {
  // Without this, credentials in the page's own address would make the browser refuse the call.
  const response = await fetch(new URL(path, location.origin + location.pathname));
  if (!response.ok) throw new Error((await response.text()) || `The daemon answered ${response.status}`);
  return response.json();
}

const asked = new URLSearchParams(location.search);
let [place, shown, trouble, isBusy] = [asked.get("place") ?? "", "", [], false];

/** @param {string | number} chosen */
function choose(chosen) {
  place = byId("place").value = String(chosen);
  refresh();
}

async function refresh() {
  if (isBusy) return;
  isBusy = true;
  let alerts = [];
  try {
    const systems = await fetched("page/systems");
    const names = systems.map((system) => system.name.slice("systems/".length));
    offer("system", names);
    const system = systems[byId("system").selectedIndex];
    offer("variable", system.variables);
    alerts = [system.failure, ...system.alerts];
    byId("state").textContent = `${system.state.toLowerCase()}, ${system.finished_cycle_count} cycles, latest analysis ${system.analysis_time ?? "none yet"}`;
    const query = new URLSearchParams({ system: byId("system").value, variable: byId("variable").value, place });
    const wanted = JSON.stringify([String(query), system.runs, system.finished_cycle_count, innerWidth]);
    if (wanted !== shown) {
      const view = await fetched(`page/view?${query}`);
      [shown, trouble] = [wanted, [view.forecast_failure]];
      offer("stations", view.stations);
      showSeries(view);
      showField(view);
      showCycles("misfit", view.cycles, [["from the background", ORANGE, "background_misfit"], ["from the analysis", BLUE, "analysis_misfit"], ["χ² per observation", GREY, "chi_squared"]]);
      showCycles("cost", view.cycles, [["before", ORANGE, "cost_before"], ["after, by cycle", BLUE, "cost_after"]]);
      showCycles("work", view.cycles, [["iterations", BLUE, "iteration_count"], ["outer loops", GREY, "outer_loop_count"], ["cache hits", ORANGE, "cache_hit_count"], ["misses", RED, "cache_miss_count"]]);
      showDepartures(view.departures);
    }
  } catch (error) {
    alerts.push(error instanceof TypeError ? "The daemon does not answer." : error.message);
  }
  byId("alerts").replaceChildren(...[...alerts, ...trouble].filter(Boolean).map((alert) => textNode("li", alert)));
  isBusy = false;
}

byId("choice").onsubmit = (event) => event.preventDefault();
byId("choice").onchange = (event) => choose(event.target.id === "place" ? event.target.value : "");
setInterval(() => document.hidden || refresh(), 1000);
choose(place);
