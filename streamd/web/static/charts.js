// A channel's three charts: values, Wald evidence and noise.
"use strict";

const BAND = 2; // the baseline band, in standard deviations
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const tint = (name) => colour(name) + "30";

class Charts {
  constructor() {
    this.options = { recent: false, close: false };
    this.plots = [];
    this.area = h("div");
    this.key = h("div.bar.key");
    this.toggles = [this.toggle("recent", "Latest only"), this.toggle("close", "Zoom to values")];
    const heading = h("div.bar.apart", {}, h("h2", {}, "Values"), h("div.bar.tight", {}, this.toggles));
    this.element = h("section.card", {}, heading, this.key, this.area);
    this.redraw = () => this.channel && this.element.isConnected && this.draw();
    this.resizes = new ResizeObserver(() => this.area.clientWidth !== this.width && requestAnimationFrame(this.redraw));
    this.resizes.observe(this.area);
    this.scheme = matchMedia("(prefers-color-scheme: dark)");
    this.scheme.onchange = this.redraw;
  }

  toggle(option, label) {
    const onclick = () => {
      button.ariaPressed = this.options[option] = !this.options[option];
      this.redraw();
    };
    const button = h("button", { type: "button", ariaPressed: false, onclick }, label);
    return button;
  }

  show(channel) {
    const fresh = JSON.stringify([channel.chart, channel.records.length]);
    this.channel = channel;
    this.toggles[0].hidden = channel.chart.recent === null;
    this.toggles[1].hidden = channel.chart.lines.low === null && channel.chart.lines.high === null;
    if (fresh !== this.shown && !this.area.matches(":hover")) {
      this.shown = fresh;
      this.redraw();
    }
  }

  close() {
    this.resizes.disconnect();
    this.scheme.onchange = null;
    this.plots.forEach((plot) => plot.destroy());
  }

  draw() {
    const { chart, unit, records } = this.channel;
    const shown = this.options.recent ? chart.recent : chart.series;
    const past = (name) => shown[name] ?? shown.time.map(() => null);
    const fan = this.options.recent || this.options.close ? [] : chart.fan;
    const sisters = fan.length ? chart.sisters : [];
    const times = [...past("time"), ...fan.map((point) => point[0])];
    const padded = (values) => [...values, ...fan.map(() => null)];
    const ahead = (column) => [...past("time").map(() => null), ...fan.map((point) => point[column])];
    const [low, high, baseline, expected] = ["low", "high", "baseline", "expected"].map(past);
    const band = (side) => padded(baseline.map((level) => (level === null ? null : level + side * BAND * this.channel.noise)));
    const onsets = records.filter((record) => record.state === "firing");
    const lines = [
      [chart.lines.low, "low limit", "critical", []],
      [chart.lines.high, "high limit", "critical", []],
      [[chart.lines.low, chart.lines.high].includes(chart.lines.threshold) ? null : chart.lines.threshold, "threshold", "warning", [7, 4]],
    ].filter(([value]) => value !== null);

    const height = this.area.offsetHeight;
    this.area.style.minHeight = `${height}px`; // so that the page does not jump while it is empty
    this.plots.splice(0).forEach((plot) => plot.destroy());
    this.width = this.area.clientWidth;
    fill(this.area, times.length < 2 && h("p.faint", {}, "There are too few samples to draw yet."));
    if (times.length < 2) return;

    const edge = { width: 0, points: { show: false } };
    const line = (name, more) => ({ stroke: colour(name), width: 1.5, points: { show: false }, spanGaps: true, ...more });
    const extreme = line("value", { stroke: colour("value") + "70", width: 0.75 });
    const middle = padded(low.map((value, index) => (value + high[index]) / 2));
    const marks = this.options.close ? [] : lines.map(([value]) => value);
    this.plot(Math.min(320, 0.7 * this.width), times, onsets, lines, marks, {
      label: `Values${unit && ` in ${unit}`}`,
      describe: (index) => middle[index] !== null && [...new Set([low[index], high[index]].map((value) => amount(value, this.channel.noise)))].join(" to ") + ` ${unit}` + (expected[index] ? `, expected ${amount(expected[index], this.channel.noise)}` : ""),
      sisters,
      data: [band(1), band(-1), padded(high), padded(low), ahead(3), ahead(1), middle, ahead(2), padded(expected)],
      series: [edge, edge, extreme, extreme, edge, edge, line("value"), line("forecast", { dash: [3, 3], width: 2 }), line("ok", { spanGaps: false })],
      bands: ["ok", "value", "forecast"].map((name, index) => ({ series: [2 * index + 1, 2 * index + 2], fill: tint(name) })),
    });
    const evidence = padded(past("evidence"));
    this.plot(120, times, onsets, [[1, "raises an alert", "warning", [7, 4]]], [0, 1.25], {
      title: "Wald evidence",
      describe: (index) => evidence[index]?.toFixed(2),
      data: [evidence],
      series: [line("value", { fill: tint("value") })],
    });
    const noise = padded(past("noise"));
    if (noise.some(Boolean)) {
      this.plot(120, times, onsets, this.channel.noise ? [[this.channel.noise, "usual", "ok", [7, 4]]] : [], [0], {
        title: `Noise${unit && ` (${unit})`}`,
        describe: (index) => noise[index]?.toPrecision(2),
        data: [noise],
        series: [line("value")],
      });
    }
    this.area.style.minHeight = "";
    const key = (mark, name, text) => {
      const sign = h("b", {}, mark);
      sign.style.color = colour(name);
      return h("span", {}, sign, text);
    };
    fill(
      this.key,
      key("━", "value", "values, with their extremes"),
      expected.some((level) => level !== null) && key("━", "ok", "expected from its references"),
      baseline.some((level) => level !== null) && key("▒", "ok", `baseline ±${BAND}σ`),
      fan.length && key("┅", "forecast", "forecast, 90%"),
      sisters.length && key("─", "faint", `${sisters.length} earlier ${sisters.length > 1 ? "lives" : "life"} in its fleet`),
      onsets.length && key("▼", "warning", "onset of an alert"),
      (this.reading = h("span")),
    );
  }

  plot(height, times, onsets, lines, marks, { title, label, describe, data, series, bands = [], sisters = [] }) {
    const axis = { stroke: colour("faint"), grid: { stroke: colour("line"), width: 1 }, ticks: { show: false } };
    const range = (_, least, most) => {
      const [low, high] = [Math.min(least ?? Infinity, ...marks), Math.max(most ?? -Infinity, ...marks)];
      const margin = 0.1 * (high - low || Math.abs(high) / 100 || 1);
      return title ? [0, high + margin] : [low - margin, high + margin];
    };
    const holder = h("div", { role: "img", ariaLabel: title ?? label });
    this.area.append(...(title ? [h("div.chart-title", {}, title)] : []), holder);
    const report = ({ cursor: { idx } }) => {
      const text = idx !== null && describe(idx);
      if (this.reading) this.reading.textContent = text ? `${when(new Date(times[idx] * 1000).toISOString())}: ${text}` : "";
    };
    const options = {
      width: this.width,
      height,
      series: [{}, ...series],
      bands,
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: false } },
      scales: { x: { time: true }, y: { range } },
      tzDate: (time) => uPlot.tzDate(new Date(time * 1000), "Etc/UTC"),
      axes: [
        { ...axis, size: 28, space: 80, values: (_, ticks, __, ___, step) => ticks.map((time) => tickText(time, step)) },
        { ...axis, space: 26, size: this.axisWidth(), values: (_, ticks) => ticks.map((value) => +value.toPrecision(12)) },
      ],
      hooks: { drawAxes: [(plot) => drawLives(plot, sisters)], draw: [(plot) => annotate(plot, lines, onsets, !title)], setCursor: [report] },
    };
    this.plots.push(new uPlot(options, [times, ...data], holder));
  }

  axisWidth() {
    return Math.max(48, 16 + 7 * amount(this.channel.last_value, 10 * this.channel.noise).length);
  }
}

function tickText(time, step) {
  const text = new Date(time * 1000).toISOString();
  if (step >= 86400 || time % 86400 === 0) return text.slice(0, 10);
  return text.slice(11, step < 60 ? 19 : 16);
}

// Behind the values, and only as far as the plot reaches.
function drawLives(plot, lives) {
  const { ctx: pen, bbox: { left, top, width, height } } = plot;
  pen.save();
  pen.beginPath();
  pen.rect(left, top, width, height);
  pen.clip();
  Object.assign(pen, { strokeStyle: colour("faint"), globalAlpha: 0.4, lineWidth: devicePixelRatio });
  for (const { time, value } of lives) {
    pen.beginPath();
    time.forEach((each, index) => pen.lineTo(plot.valToPos(each, "x", true), plot.valToPos(value[index], "y", true)));
    pen.stroke();
  }
  pen.restore();
}

// Levels as labelled lines across, and onsets as lines down.
function annotate(plot, lines, onsets, named) {
  const { ctx: pen, bbox: { left, top, width, height } } = plot;
  const pixel = devicePixelRatio;
  const stroke = (name, dash, from, to) => {
    pen.strokeStyle = pen.fillStyle = colour(name);
    pen.setLineDash(dash.map((length) => length * pixel));
    pen.beginPath();
    pen.moveTo(...from);
    pen.lineTo(...to);
    pen.stroke();
  };
  pen.save();
  Object.assign(pen, { font: `${12 * pixel}px system-ui, sans-serif`, lineWidth: pixel, textAlign: "left", textBaseline: "bottom" });
  for (const [value, label, name, dash] of lines) {
    const y = plot.valToPos(value, "y", true);
    if (y < top || y > top + height) continue;
    const others = lines.filter((line) => line[1] !== label).map((line) => plot.valToPos(line[0], "y", true));
    stroke(name, dash, [left, y], [left + width, y]);
    const crowded = label === "threshold" && others.some((other) => Math.abs(y - other) < 14 * pixel);
    pen.fillText(named ? `${label} ${+value.toPrecision(label === "threshold" ? 5 : 10)}` : label, left + (crowded ? 130 : 4) * pixel, y - 2 * pixel);
  }
  pen.textAlign = "center";
  for (const record of onsets) {
    const x = plot.valToPos(secondsOf(record.onset), "x", true);
    if (x < left || x > left + width) continue;
    stroke(record.severity === "critical" ? "critical" : "warning", [2, 3], [x, top], [x, top + height]);
    if (named) pen.fillText("▼", x, top);
  }
  pen.restore();
}
