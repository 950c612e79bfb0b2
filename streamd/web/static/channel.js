// One channel: what changed, how sure that is, how long is left, and what can be done.
"use strict";

class ChannelView {
  constructor(name, refresh) {
    this.path = `api/v1/channel?${new URLSearchParams({ name })}`;
    this.act = (action, state) => confirmAction(action, name, () => (action === "forget" ? (location.hash = "#/") : refresh()), state);
    this.charts = new Charts();
    [this.state, this.buttons, this.alerts] = [h("span"), h("div.bar.tight"), h("div.stack")];
    [this.facts, this.states, this.log] = [h("div.facts"), h("div.facts.states"), h("section.card.list")];
    document.title = `${name} · streamd`;
    this.elements = [
      h("a", { href: "#/" }, "← All channels"),
      h("div.bar", {}, h("h1", {}, breakable(name)), this.state),
      this.buttons,
      this.alerts,
      this.facts,
      this.states,
      this.charts.element,
      this.log,
    ];
  }

  show(channel) {
    refill(this.state, stateBadge(channel));
    refill(this.buttons, actionsFor(channel).map((action) => h("button", { type: "button", name: action, onclick: () => this.act(action) }, ACTIONS[action][0])));
    const shelved = channel.shelved && h("p.card", {}, `Shelved until ${when(channel.shelved.until)}: ${channel.shelved.reason}`);
    refill(this.alerts, shelved, worstFirst(channel.alerts).map(alertCard));
    this.alerts.hidden = !this.alerts.childElementCount;
    refill(this.facts, facts(channel));
    const strike = (level, text) => h("button", { type: "button", name: "strike", onclick: () => this.act("strike", { level, text }) }, ACTIONS.strike[0]);
    refill(this.states, stateFacts(channel, strike));
    this.states.hidden = !this.states.childElementCount;
    const entries = [...channel.records.map((record) => [record.time, recordRow(record)]), ...channel.actions.map((action) => [action.time, actionRow(action)])];
    refill(this.log, h("h2", {}, "History"), entries.sort(([a], [b]) => secondsOf(b) - secondsOf(a)).map(([, row]) => row));
    this.log.hidden = !entries.length;
    this.charts.element.hidden = channel.last_word !== null && !channel.chart.series.time.length;
    this.charts.show(channel);
  }

  close() {
    this.charts.close();
  }
}

function alertCard({ alert, severity, time, summary }) {
  return h(`div.card.${severity}`, {}, h("div.bar", {}, badge(severity, KINDS[alert]), h("small.faint", {}, `as of ${when(time)}`)), h("p", {}, summary));
}

function actionRow({ time, action, reason, by, client, level }) {
  const text = `${level === undefined ? "By" : `The state at ${+level.toPrecision(4)}, by`} ${by || client}${reason && `: ${reason}`}`;
  return h("div.row.record", {}, h("span.faint", {}, when(time)), badge("idle", ACTIONS[action][0]), h("span", {}, text));
}

function facts(channel) {
  const { unit, noise, seconds_to_limit: left, seconds_to_limit_low: soonest, seconds_to_limit_high: latest } = channel;
  const limited = channel.limits.low !== null || channel.limits.high !== null;
  const range = left > 0 && (latest === null ? `${duration(soonest)} at the soonest` : `${duration(soonest)} to ${duration(latest)} (90%)`);
  const slope = channel.slope_per_hour;
  return [
    fact("Latest value", latestValue(channel), channel.last_time && when(channel.last_time)),
    channel.baseline !== null && fact("Baseline", amount(channel.baseline, noise, unit), `noise ±${amount(noise, noise, unit)}`),
    channel.counter
      ? fact("Taken for", "A counter", "only its silence alerts; a rule can watch its rate")
      : channel.warmup < 1
      ? fact("Warm-up", `${Math.floor(100 * channel.warmup)}%`, `${channel.samples.toLocaleString("en")} samples so far`)
      : channel.last_value !== null && fact("Evidence of a shift", `${Math.round(100 * channel.evidence)}%`, "100% raises an alert"),
    limited && fact("Time to the limit", left === null ? "No drift" : left > 0 ? duration(left) : "Reached", range),
    left !== null && fact("Drift an hour", `${slope > 0 ? "+" : ""}${+slope.toPrecision(2)} ${unit}`, `threshold ${amount(channel.threshold, noise, unit)}`),
    channel.mtbf_hours !== null && fact("Between failures", duration(3600 * channel.mtbf_hours), "on average"),
    channel.mttr_hours !== null && fact("To repair", duration(3600 * channel.mttr_hours), `available ${(100 * channel.availability).toFixed(2)}%`),
    watchFacts(channel),
  ];
}
