// A channel's charts: its values, and below them its evidence and its noise.
"use strict";

const PERIODS = { "1h": "Hour", "1d": "Day", "7d": "Week", "30d": "Month", "1y": "Year", all: "All" };
const SHORTEST_PERIOD = 0.01; // seconds
const YEAR_2200 = 7258118400;

// What the address says of a period. Past a few minutes, whole seconds are enough.
function periodFrom(from, to) {
  const [step, middle, half] = [to - from > 600 ? 1 : 0.001, (from + to) / 2, Math.max(to - from, SHORTEST_PERIOD) / 2];
  const written = (seconds) => isoOf(Math.min(Math.max(step * Math.round(seconds / step), -YEAR_2200), YEAR_2200));
  return { from: written(middle - half), to: written(middle + half) };
}

// Buttons that choose a period. `shown` gives the present one, and `go` is told the new one.
function periodButtons(shown, go, presets = PERIODS) {
  const move = (shift, factor) => () => {
    const [from, to] = shown();
    const [middle, half] = [(from + to) / 2 + shift * (to - from), (factor * (to - from)) / 2];
    go(periodFrom(middle - half, middle + half));
  };
  return h(
    "div.bar.tight.periods",
    {},
    Object.entries(presets).map(([last, label]) => button(`last-${last}`, label, () => go({ last }))),
    button("earlier", "←", move(-0.75, 1), { ariaLabel: "Earlier" }),
    button("out", "Zoom out", move(0, 4)),
    button("later", "→", move(0.75, 1), { ariaLabel: "Later" }),
  );
}

// Each limit as it was, from one trace to the next. Today's holds from the latest sample on.
function limitsOver(points, today, latest) {
  return ["low", "high"].flatMap((side) => {
    const changes = points.filter((point) => point.evidence !== null && point.count).map((point) => [point.time, point[`${side}_limit`]]);
    if (today) changes.push([latest, today[side]]);
    return changes
      .filter(([, value], place) => !place || value !== changes[place - 1][1])
      .map(([from, value], place, all) => ({ value, from: place ? from : -Infinity, to: all[place + 1]?.[0], tone: "critical", label: `${side} limit ${+value?.toPrecision(10)}` }))
      .filter(({ value }) => value !== null);
  });
}

class Charts {
  // `go` is told the period that the reader asks for. With `brief`, only the values are drawn.
  constructor(go, { brief = false, presets, tools = [] } = {}) {
    Object.assign(this, { go, brief, plots: [], isClose: false, area: h("div"), key: h("div.bar.key"), reading: h("p.reading") });
    this.toggle = button("close", "Fit to values", () => this.redraw((this.toggle.ariaPressed = this.isClose = !this.isClose)), { ariaPressed: false });
    const heading = h("div.bar.apart", {}, periodButtons(() => this.period, go, presets), h("div.bar.tight", {}, this.toggle, tools));
    this.element = brief ? h("div", {}, this.area, this.reading) : h("section.card.charts", {}, heading, this.key, this.reading, this.area);
    this.redraw = () => this.shown && this.element.isConnected && this.draw();
    this.resizes = new ResizeObserver(() => this.area.clientWidth !== this.width && requestAnimationFrame(this.redraw));
    this.resizes.observe(this.area);
    this.scheme = matchMedia("(prefers-color-scheme: dark)");
    this.scheme.onchange = this.redraw;
  }

  get isBusy() {
    return Boolean(this.area.querySelector(".dragging"));
  }

  // `channel` may have an `outlook`. `alert` is the record that the view is about. `ahead` makes room for the forecast.
  show(channel, chart, { alert, ahead = false, now = chart.to, notice } = {}) {
    this.shown = { channel, chart, alert, ahead, now, notice };
    this.period = [chart.from, Math.max(chart.to, chart.from + SHORTEST_PERIOD)];
    this.redraw();
  }

  close() {
    this.resizes.disconnect();
    this.scheme.onchange = null;
    this.plots.splice(0).forEach((plot) => plot.destroy());
  }

  draw() {
    const { channel, chart, alert, ahead, now, notice } = this.shown;
    const points = pointsOf(chart);
    const latest = secondsOf(channel.last_time);
    const outlook = latest <= chart.to + 0.001 && channel.outlook;
    const fan = (ahead && !this.isClose && outlook && outlook.fan) || [];
    const period = [chart.from, Math.max(this.period[1], fan.at(-1)?.[0] ?? -Infinity)];
    const onsets = [...new Map([...channel.records, alert ?? {}].filter((record) => record.state === "firing").map((record) => [record.id, record])).values()];
    const inside = points.filter((point, place) => point.time <= chart.to && (chart.stands ? (points[place + 1]?.time ?? Infinity) : point.last) >= chart.from);

    this.area.style.minHeight = `${this.area.offsetHeight}px`; // so that the page does not jump while it is empty
    this.plots.splice(0).forEach((plot) => plot.destroy());
    this.width = this.area.clientWidth;
    const isCoarse = inside.some((point) => point.count > 1 && point.last - point.time > (period[1] - period[0]) / 20);
    const remark = notice || (!inside.length && "No sample was recorded in this period.") || (isCoarse && "Only a summary is left of these samples: their lowest, median and highest.");
    fill(this.area, remark && h("p.faint.nothing", {}, remark));
    // A gap in the record is not known to have kept the value.
    const standsUntil = chart.stands ? (chart.stands_on ? now : -Infinity) : null;
    const isWhole = inside.length > 1 && inside.every((point) => Number.isInteger(point.low) && Number.isInteger(point.high));
    const longest = chart.words ? Math.max(...chart.words.map((word) => Math.min(word.length, LONGEST_LABEL))) : amount(channel.last_value ?? inside[0]?.high ?? null, 10 * channel.noise).length;
    const axisWidth = Math.max(this.brief ? 76 : 52, 18 + (chart.words ? 8 : 7) * longest);
    const plot = (title, height, range, draw, words) => {
      const holder = h("div.plot", { role: "img", ariaLabel: title ?? `Values${chart.unit && ` in ${chart.unit}`}` });
      this.area.append(...(title ? [h("div.chart-title", {}, title)] : []), holder);
      const onZoom = (from, to) => this.go(periodFrom(from, to));
      const onPoint = (time) => (this.reading.textContent = time === null ? "" : describePoint(chart, inside, time));
      const both = (pen) => [drawWindows(pen, chart.maintenance), drawOnsets(pen, onsets, alert), draw(pen)];
      this.plots.push(makePlot(holder, { width: this.width, height, period, range, words, isWhole: isWhole && !title, axisWidth, draw: both, onZoom, onPoint }));
    };

    const levels = chart.words ? [] : limitsOver(points, outlook && outlook.lines, latest);
    const threshold = outlook && outlook.lines.threshold;
    if (outlook && ![null, outlook.lines.low, outlook.lines.high].includes(threshold)) levels.push({ value: threshold, from: fan.length ? latest : Infinity, tone: "warning", dash: [7, 4], label: `threshold ${+threshold.toPrecision(5)}` });
    const sisters = fan.length ? outlook.sisters : [];
    const held = (point) => (point.held_low === null ? [point.low, point.high] : [point.held_low, point.held_high]);
    const values = this.isClose
      ? inside.flatMap(held)
      : [
          ...inside.flatMap((point) => [point.low, point.high, point.baseline]),
          ...fan.flatMap(([, low, , high]) => [low, high]),
          ...(this.brief ? [] : levels.filter(({ from, to = Infinity }) => from <= period[1] && to >= period[0]).map(({ value }) => value)),
        ];
    const ringKey = key("○", "value", "a lone sample");
    const drawAll = (pen) => {
      drawBaseline(pen, points);
      drawForecast(pen, fan, sisters);
      ringKey.hidden = !drawValues(pen, points, standsUntil);
      drawLevels(pen, levels);
    };
    const height = this.brief ? 150 : Math.min(320, 0.75 * this.width);
    plot(null, height, chart.words ? [-0.5, chart.words.length - 0.5] : rangeOf(values), drawAll, chart.words);

    const has = (figure) => inside.some((point) => point[figure] !== null);
    if (!this.brief && has("evidence")) {
      const alarm = { value: 100, label: "raises an alert", tone: "warning", dash: [7, 4] };
      const percent = points.map((point) => ({ ...point, evidence: point.evidence === null ? null : 100 * point.evidence }));
      plot("Evidence of a shift (%)", 120, [0, 130], (pen) => [drawFigure(pen, percent, "evidence"), drawLevels(pen, [alarm])]);
    }
    if (!this.brief && inside.some((point) => point.noise)) {
      const usual = (pen) => traceRuns(points, "usual_noise").forEach((run) => [pen.style("ok", { dash: [7, 4] }), pen.path(run.map((point) => [point.last, point.usual_noise])).stroke()]);
      const most = Math.max(...inside.flatMap((point) => [point.noise, point.usual_noise]));
      plot(`Noise${chart.unit && ` (${chart.unit})`}, and the usual noise`, 120, [0, 1.15 * most], (pen) => [usual(pen), drawFigure(pen, points, "noise")]);
    }
    this.area.style.minHeight = "";
    fill(
      this.key,
      h("span.period", {}, `${exactly(Math.floor(chart.from))} to ${exactly(Math.ceil(chart.to))}. Drag to zoom.`),
      key("━", "value", inside.some((point) => point.count !== 1) ? "median, with the lowest and highest" : "samples"),
      ringKey,
      has("expected") && key("━", "ok", "expected from its references"),
      has("baseline") && key("▒", "ok", `baseline ±${BAND}σ`),
      fan.length && key("┅", "forecast", "forecast, 90%"),
      sisters.length && key("─", "faint", `${sisters.length} earlier ${sisters.length > 1 ? "lives" : "life"} in its fleet`),
      chart.maintenance.length && key("▒", "faint", "planned maintenance"),
      onsets.length && key("▼", "warning", "onset of an alert"),
    );
  }
}

function key(mark, tone, text) {
  const sign = h("b", {}, mark);
  sign.style.color = colour(tone);
  return h("span", {}, sign, text);
}

function rangeOf(values) {
  const known = values.filter((value) => value !== null);
  const [low, high] = known.length ? [Math.min(...known), Math.max(...known)] : [0, 0];
  const margin = Math.max(0.1 * (high - low || Math.abs(high) / 100 || 1), 1e-11 * Math.abs(high));
  return [low - margin, high + margin];
}

function describePoint({ words, unit }, points, time) {
  const away = (point) => Math.max(point.time - time, time - point.last);
  const point = points.reduce((best, each) => (away(each) < away(best) ? each : best), points[0]);
  if (!point) return "";
  const level = (value) => words?.[value] ?? String(+value.toPrecision(10));
  const levels = `${[...new Set([point.low, point.high].map(level))].join(" to ")} ${words ? "" : unit}`.trim();
  const more = point.count > 1 ? `, in ${point.count.toLocaleString("en")} samples over ${duration(point.last - point.time)}` : "";
  return `${exactly(point.time)}: ${levels}${more}`;
}
