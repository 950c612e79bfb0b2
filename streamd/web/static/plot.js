// One plot. uPlot lays out the axes; the marks are drawn here, so that each stands for something that was measured.
"use strict";

const BAND = 2; // the baseline band, in standard deviations
const SHORTEST_DRAG = 8; // pixels
const LONGEST_LABEL = 16; // characters
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

// The points of a chart as objects. `gap` says that samples are missing before one.
const pointsOf = ({ points }) => points.time.map((_, place) => Object.fromEntries(Object.keys(points).map((name) => [name, points[name][place]])));

// The points that carry figures, in runs that no gap parts.
function traceRuns(points, figure) {
  const runs = [[]];
  for (const point of points) {
    if (point.gap || (point.evidence !== null && point[figure] === null)) runs.push([]);
    if (point[figure] !== null) runs.at(-1).push(point);
  }
  return runs.filter((run) => run.length);
}

class Pen {
  constructor(plot) {
    Object.assign(this, { ctx: plot.ctx, pixel: devicePixelRatio }, plot.bbox);
    // Far outside the plot, a canvas loses lines.
    const within = (place) => Math.min(Math.max(place, -1e6), 1e6);
    this.x = (time) => within(plot.valToPos(time, "x", true));
    this.y = (value) => within(plot.valToPos(value, "y", true));
  }

  style(name, { alpha = 1, width = 1, dash = [] } = {}) {
    Object.assign(this.ctx, { strokeStyle: colour(name), fillStyle: colour(name), globalAlpha: alpha, lineWidth: width * this.pixel, lineJoin: "round" });
    this.ctx.setLineDash(dash.map((length) => length * this.pixel));
  }

  path(pairs) {
    this.ctx.beginPath();
    for (const [time, value] of pairs) this.ctx.lineTo(this.x(time), this.y(value));
    return this.ctx;
  }

  band(triples) {
    this.path([...triples.map(([time, low]) => [time, low]), ...triples.map(([time, , high]) => [time, high]).reverse()]).fill();
  }

  dot(time, value, radius) {
    const y = Math.min(Math.max(this.y(value), this.top + radius * this.pixel), this.top + this.height - radius * this.pixel);
    this.ctx.beginPath();
    this.ctx.arc(this.x(time), y, radius * this.pixel, 0, 2 * Math.PI);
    return this.ctx;
  }

  label(text, x, y, align = "left") {
    Object.assign(this.ctx, { font: `${12 * this.pixel}px system-ui, sans-serif`, textAlign: align, textBaseline: "bottom" });
    this.ctx.fillText(text, x, Math.max(y - 2 * this.pixel, this.top + 13 * this.pixel));
  }
}

// One sample far from both of its neighbours is a ring. Only what two samples in a row held is a line or a bar.
// Returns whether there was a ring.
function drawValues(pen, points, standsUntil) {
  const apart = (a, b) => (a === null || b === null ? 0 : Math.abs(pen.y(a) - pen.y(b)));
  const spikes = points.map((point) => Math.max(apart(point.low, point.held_low), apart(point.high, point.held_high))).sort((a, b) => a - b);
  const far = Math.min(Math.max(6 * spikes[Math.floor(0.75 * spikes.length)], 14 * pen.pixel), pen.height / 2);
  const [runs, rings] = [[[]], []];
  for (const point of points) {
    const lone = ["low", "high"].filter((side) => apart(point[side], point[`held_${side}`]) > far);
    const [low, high] = ["low", "high"].map((side) => point[lone.includes(side) ? `held_${side}` : side]);
    rings.push(...lone.map((side) => [(point.time + point.last) / 2, point[side]]));
    if (point.gap || point.median === null) runs.push([]);
    if (point.count !== 1 && low <= high) {
      const width = Math.max(pen.x(point.last) - pen.x(point.time), 1.5 * pen.pixel);
      pen.style("value", { alpha: point.count && width < 4 * pen.pixel ? 0.7 : 0.25 });
      pen.ctx.fillRect(pen.x((point.time + point.last) / 2) - width / 2, pen.y(high), width, Math.max(pen.y(low) - pen.y(high), pen.pixel));
    }
    if (point.median !== null && low <= point.median && point.median <= high) runs.at(-1).push(point);
  }
  const roomy = points.length < pen.width / pen.pixel / 6;
  pen.style("value", { width: 1.25 });
  for (const run of runs) {
    const ends = (point, place) => (standsUntil === null ? point.last : (run[place + 1]?.time ?? Math.max(standsUntil, point.last)));
    pen.path(run.flatMap((point, place) => [[point.time, point.median], [ends(point, place), point.median]])).stroke();
    for (const point of run) if ((point.count === 1 && roomy) || (run.length === 1 && pen.x(point.last) - pen.x(point.time) < 3)) pen.dot(point.time, point.median, 2).fill();
  }
  pen.style("value", { alpha: 0.75 });
  for (const [time, value] of rings) pen.dot(time, value, 2.5).stroke();
  return rings.length > 0;
}

function drawBaseline(pen, points) {
  pen.style("ok", { alpha: 0.18 });
  for (const run of traceRuns(points, "baseline")) {
    pen.band(run.flatMap((point) => [point.time, point.last].map((time) => [time, point.baseline - BAND * point.usual_noise, point.baseline + BAND * point.usual_noise])));
  }
  pen.style("ok", { width: 1.25 });
  for (const run of traceRuns(points, "expected")) pen.path(run.map((point) => [point.last, point.expected])).stroke();
}

function drawFigure(pen, points, figure) {
  pen.style("value", { width: 1.25 });
  for (const run of traceRuns(points, figure)) run.length > 1 ? pen.path(run.map((point) => [point.last, point[figure]])).stroke() : pen.dot(run[0].last, run[0][figure], 1.5).fill();
}

function drawForecast(pen, fan, sisters) {
  pen.style("faint", { alpha: 0.4 });
  for (const { time, value } of sisters) pen.path(time.map((each, place) => [each, value[place]])).stroke();
  pen.style("forecast", { alpha: 0.2 });
  pen.band(fan.map(([time, low, , high]) => [time, low, high]));
  pen.style("forecast", { width: 2, dash: [3, 3] });
  pen.path(fan.map(([time, , middle]) => [time, middle])).stroke();
}

// Each is {value, label, tone, dash, from, to}. A label that would cover another moves aside.
function drawLevels(pen, levels) {
  const labelled = [];
  for (const { value, label, tone, dash = [], from = -Infinity, to = Infinity } of levels) {
    const [y, left, right] = [pen.y(value), Math.max(pen.x(from), pen.left), Math.min(pen.x(to), pen.left + pen.width)];
    if (y < pen.top || y > pen.top + pen.height || right <= left) continue;
    pen.style(tone, { dash });
    pen.path([[from, value], [to, value]]).stroke();
    const crowding = labelled.filter(([x, other]) => Math.abs(y - other) < 14 * pen.pixel && Math.abs(x - left) < 130 * pen.pixel).length;
    if (right - left < 90 * pen.pixel) continue;
    pen.label(label, left + (4 + 130 * crowding) * pen.pixel, y);
    labelled.push([left, y]);
  }
}

function drawWindows(pen, windows) {
  pen.style("faint", { alpha: 0.16 });
  for (const { from, until } of windows) pen.ctx.fillRect(pen.x(from), pen.top, Math.max(pen.x(until) - pen.x(from), pen.pixel), pen.height);
}

// The alert that the view is about is shaded, from its onset until it was raised.
function drawOnsets(pen, records, chosen) {
  for (const record of records) {
    const [tone, x] = [record.severity === "critical" ? "critical" : "warning", pen.x(secondsOf(record.onset))];
    if (record.id === chosen?.id) {
      pen.style(tone, { alpha: 0.12 });
      pen.ctx.fillRect(x, pen.top, pen.x(secondsOf(record.time)) - x, pen.height);
    }
    pen.style(tone, { dash: [2, 3], alpha: 0.8 });
    pen.ctx.beginPath();
    pen.ctx.moveTo(x, pen.top + 12 * pen.pixel);
    pen.ctx.lineTo(x, pen.top + pen.height);
    pen.ctx.stroke();
    pen.label("▼", x, pen.top, "center");
  }
}

// `draw` gets a pen. `onZoom` gets the period that was dragged over, by mouse or by finger, and `onPoint` a time or null.
function makePlot(holder, { width, height, period, range, words, isWhole, axisWidth, draw, onZoom, onPoint }) {
  const axis = { stroke: colour("faint"), grid: { stroke: colour("line"), width: 1 }, ticks: { show: false } };
  const levels = words ? { splits: () => words.map((_, place) => place), values: () => words.map((word) => (word.length > LONGEST_LABEL ? `${word.slice(0, LONGEST_LABEL - 1)}…` : word)) } : { space: 26, ...(isWhole && range[1] - range[0] > 1 && range[1] - range[0] < 12 && { incrs: [1, 2, 5] }), values: (_, ticks) => ticks.map((value) => +value.toPrecision(12)) };
  const paint = (plot) => {
    const pen = new Pen(plot);
    pen.ctx.save();
    pen.ctx.beginPath();
    pen.ctx.rect(pen.left, pen.top, pen.width, pen.height);
    pen.ctx.clip();
    draw(pen);
    pen.ctx.restore();
  };
  const options = {
    width,
    height,
    padding: [6, 12, 0, 0],
    series: [{}, { paths: () => null, points: { show: false } }],
    legend: { show: false },
    cursor: { y: false, points: { show: false }, drag: { x: false, y: false }, bind: { dblclick: () => null } },
    scales: { x: { time: true, range: () => period }, y: { range: () => range } },
    tzDate: (time) => uPlot.tzDate(new Date(time * 1000), zone.name === "UTC" ? "Etc/UTC" : zone.name),
    axes: [
      { ...axis, size: 28, space: 85, values: (_, ticks, __, ___, step) => ticks.map((time) => ((period[1] - time) * width > 28 * (period[1] - period[0]) ? tickText(time, step) : "")) },
      { ...axis, size: axisWidth, ...levels },
    ],
    hooks: { draw: [paint] },
  };
  const plot = new uPlot(options, [period, range], holder);
  Object.assign(holder.dataset, { from: period[0], to: period[1], low: range[0], high: range[1] });
  const placeOf = ({ clientX }) => Math.min(Math.max(clientX - plot.over.getBoundingClientRect().left, 0), plot.over.clientWidth);
  const select = (left, right) => plot.setSelect({ left, width: right - left, top: 0, height: plot.over.clientHeight }, false);
  let anchor = null;
  const dragged = (event) => [anchor, placeOf(event)].sort((a, b) => a - b);
  const release = () => ([anchor] = [null, select(0, 0), holder.classList.remove("dragging")]);
  Object.assign(plot.over, {
    onpointerdown: (event) => {
      if (event.button) return;
      anchor = placeOf(event);
      holder.classList.add("dragging");
      plot.over.setPointerCapture(event.pointerId);
      onPoint(plot.posToVal(anchor, "x"));
    },
    onpointermove: (event) => (anchor === null ? onPoint(plot.posToVal(placeOf(event), "x")) : select(...dragged(event))),
    onpointerup: (event) => {
      const [left, right] = anchor === null ? [0, 0] : dragged(event);
      release();
      if (right - left >= SHORTEST_DRAG) onZoom(plot.posToVal(left, "x"), plot.posToVal(right, "x"));
    },
    onpointercancel: release,
    onpointerleave: (event) => event.pointerType === "mouse" && onPoint(null),
  });
  return plot;
}
