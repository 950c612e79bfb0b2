// One channel: what changed, how sure that is, how long is left, and what can be done.
"use strict";

class ChannelView {
  constructor(name, asked, refresh) {
    this.name = name;
    const done = ({ action, to }) => (action === "forget" ? (location.hash = "#/") : to ? (location.hash = linkTo(to)) : refresh());
    this.buttonFor = (action, fixed, title = name, label) => actionButton(action, { channel: name, ...fixed }, done, title, label);
    const go = (period) => (location.hash = linkTo(name, { ...(this.asked.alert && { alert: this.asked.alert }), ...period }));
    this.download = h("a.button", { download: `${name.split("/").pop()}.csv` }, "Download CSV");
    this.charts = new Charts(go, { tools: this.download });
    [this.state, this.buttons, this.alerts, this.equipment] = [h("span"), h("div.bar.tight"), h("div.stack"), h("a")];
    [this.episode, this.then, this.trial] = [h("div.stack"), h("div.facts.then"), h("div")];
    [this.facts, this.states, this.log] = [h("div.facts"), h("div.facts.states"), h("section.card.list")];
    document.title = `${name} · streamd`;
    this.elements = [
      h("div.bar.apart", {}, h("a", { href: "#/" }, "← All channels"), this.equipment),
      h("div.bar", {}, h("h1", {}, breakable(name)), this.state),
      this.episode,
      this.alerts,
      this.charts.element,
      this.then,
      this.buttons,
      this.facts,
      this.states,
      this.trial,
      this.log,
    ];
    this.ask(asked);
  }

  // For another alert or period of the same channel.
  ask(asked) {
    const isElsewhere = this.asked && asked.alert !== this.asked.alert;
    Object.assign(this, { asked, charted: null, chartAgainAt: 0 });
    this.path = `api/v1/channel?${new URLSearchParams({ name: this.name, ...(asked.alert && { alert: asked.alert }) })}`;
    if (isElsewhere) scrollTo(0, 0);
    else if (this.charts.element.getBoundingClientRect().bottom < 100) this.charts.element.scrollIntoView();
  }

  async show(channel) {
    const { alert } = this.asked;
    const gone = alert && h("p.card", {}, "This alert is no longer on record.");
    refill(this.episode, channel.episode.length ? episodeCard(channel.episode, this.buttonsOn(channel.episode)) : gone);
    const entries = [...channel.records.map((record) => [record.time, recordRow(record, null, linkTo(this.name, { alert: record.id }))]), ...channel.actions.map((action) => [action.time, actionRow(action)])];
    refill(this.log, h("h2", {}, "History"), entries.sort(([a], [b]) => secondsOf(b) - secondsOf(a)).map(([, row]) => row));
    this.log.hidden = !entries.length;
    if (channel.state === "forgotten") {
      fill(this.state, badge("idle", "No longer watched"));
      [this.buttons, this.alerts, this.facts, this.states, this.trial].forEach((part) => fill(part));
    } else this.showPresent(channel);
    await this.showChart(channel);
  }

  buttonsOn([start, end]) {
    const fixed = { alert: start.id };
    return h("div.bar.tight", {}, !end && !start.details.acknowledged && this.buttonFor("acknowledge", fixed), this.buttonFor("note", fixed, this.name, "Add a note to this alert"));
  }

  showPresent(channel) {
    refill(this.state, stateBadge(channel));
    Object.assign(this.equipment, { href: addressOf("equipment", channel.equipment, this.asked), textContent: `All of ${channel.equipment} →` });
    refill(this.buttons, actionsFor(channel).map((action) => this.buttonFor(action)));
    const shelved = channel.shelved && h("p.card", {}, `Shelved until ${when(channel.shelved.until)}: ${channel.shelved.reason}`);
    const [chosen] = channel.episode;
    refill(this.alerts, shelved, worstFirst(channel.alerts.filter(({ alert, time }) => alert !== chosen?.alert || time !== chosen.time)).map(alertCard));
    refill(this.facts, facts(channel));
    refill(this.states, stateFacts(channel, (level, text) => this.buttonFor("strike", { level }, `the state at ${text} of ${this.name}`)));
    if (!this.trial.childElementCount && channel.last_word === null) fill(this.trial, trialForm(channel));
  }

  // Asked for again only while new samples can fall into its period, and seldom if that is slow.
  async showChart(channel) {
    const [asked, started, news] = [this.asked, performance.now(), `${channel.samples} ${channel.records.length}`];
    const isOver = this.charted && (asked.to || (asked.alert && !asked.last)) && this.charted.latest > this.charts.period[1];
    if (this.charted?.news === news || isOver || started < this.chartAgainAt) return;
    const chart = await request(`api/v1/chart?${new URLSearchParams({ ...asked, channel: this.name, points: Math.max(this.charts.area.clientWidth - 60, 200) })}`);
    if (asked !== this.asked || this.charts.isBusy) return;
    this.charted = { news, latest: secondsOf(channel.last_time) };
    this.chartAgainAt = started + 10 * (performance.now() - started);
    const notice = !channel.recorder_on && "The recorder is off, so no new sample is kept.";
    this.charts.show(channel, chart, { alert: channel.episode[0], ahead: !asked.to, now: secondsOf(channel.now), notice });
    this.download.href = `api/v1/samples.csv?${new URLSearchParams({ channel: this.name, from: isoOf(chart.from - 0.0005), to: isoOf(chart.to + 0.0005) })}`;
    if (!asked.to || !channel.episode.length) refill(this.then, channel.episode.length && factsThen(chart, channel.episode[0]));
  }

  close() {
    this.charts.close();
  }
}

function alertCard({ alert, severity, time, summary, acknowledged }) {
  return h(`div.card.${severity}`, {}, h("div.bar", {}, badge(severity, KINDS[alert]), h("small.faint", {}, `as of ${when(time)}`)), h("p", {}, summary), acknowledged && h("p.on-it", {}, onIt(acknowledged)));
}

function episodeCard([start, end], buttons) {
  const ending = end ? h("p.faint", {}, `Resolved at ${when(end.time)}: ${end.summary}`) : h("p.faint", {}, "It is still firing.");
  const times = `began about ${when(start.onset)}, raised at ${when(start.time)}`;
  return h(`div.card.episode.${start.severity}`, {}, h("div.bar", {}, badge(start.severity, KINDS[start.alert]), h("small.faint", {}, times)), h("p", {}, start.summary), ending, !end && start.details.acknowledged && h("p.on-it", {}, onIt(start.details.acknowledged)), buttons);
}

// The baseline before an alert's onset, and the limits when it was raised.
function factsThen(chart, { onset, time }) {
  const traced = pointsOf(chart).filter((point) => point.evidence !== null && point.count);
  const before = traced.findLast((point) => point.last < secondsOf(onset));
  const raised = traced.findLast((point) => point.time <= secondsOf(time) + 0.001);
  const limits = raised ? ["low", "high"].filter((side) => raised[`${side}_limit`] !== null).map((side) => `${side} ${amount(raised[`${side}_limit`], 0, chart.unit)}`) : [];
  return [
    before && before.baseline !== null && fact("Baseline then", amount(before.baseline, before.usual_noise, chart.unit), `noise ±${amount(before.usual_noise, before.usual_noise, chart.unit)}`),
    limits.length && fact("Limits then", limits.join(", "), when(time)),
  ];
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
      ? fact("Recognised as", "A counter", "It alerts only when it is stale. A rule can watch its rate.")
      : channel.warmup < 1
      ? fact("Warm-up", `${Math.floor(100 * channel.warmup)}%`, `${channel.samples.toLocaleString("en")} samples so far`)
      : channel.last_value !== null && fact("Evidence of a shift", `${Math.round(100 * channel.evidence)}%`, "At 100%, streamd raises a shift alert."),
    limited && fact("Time to the limit", left === null ? "No drift" : left > 0 ? duration(left) : "Reached", range),
    left !== null && fact("Drift per hour", `${slope > 0 ? "+" : ""}${+slope.toPrecision(2)} ${unit}`, `At ${amount(channel.threshold, noise, unit)}, one lead time is left.`),
    channel.mtbf_hours !== null && fact("Time between failures", duration(3600 * channel.mtbf_hours), "on average"),
    channel.mttr_hours !== null && fact("Time to repair", duration(3600 * channel.mttr_hours), `available ${(100 * channel.availability).toFixed(2)}%`),
    watchFacts(channel),
  ];
}
