// The overview: health, a search, and the channels by site and equipment, worst first.
"use strict";

const filter = { search: "", state: "", limit: 200 }; // outlasts a visit to a channel
const MOST_SHOWN = 1000;
const TOGETHER = 600; // seconds

class Overview {
  constructor(refresh) {
    const change = (changes) => Object.assign(filter, changes) && refresh();
    const oninput = (event) => change({ search: event.target.value });
    const search = h("input", { type: "search", placeholder: "Search channels and labels", ariaLabel: "Search", value: filter.search, oninput });
    this.buttons = Object.keys(STATES).map((state) => [
      state,
      h("button", { type: "button", hidden: true, onclick: () => change({ state: filter.state === state ? "" : state }) }),
    ]);
    this.more = h("button", { type: "button", hidden: true, onclick: () => change({ limit: MOST_SHOWN }) }, "Show more");
    [this.health, this.groups, this.rest] = [h("div.bar"), h("div.stack"), h("span.faint")];
    const filters = h("div.bar.tight", {}, this.buttons.map(([, button]) => button), search, button("many", "Act on many…", () => confirmAction(null, {}, refresh)));
    this.renames = h("div.stack");
    this.renameCard = ({ channels, ...fixed }) =>
      h("div.card.bar.apart", {}, h("span", {}, breakable(inWords(fixed)), " stopped sending when ", breakable(fixed.to), " appeared. Is that its new name?"), actionButton("rename", fixed, refresh));
    this.notices = h("details.card.notices", { hidden: true }, h("summary"), h("ul"));
    this.elements = [this.health, this.notices, this.renames, filters, this.groups, h("div.bar", {}, this.rest, this.more)];
  }

  get path() {
    return `api/v1/overview?${new URLSearchParams(filter)}`;
  }

  showNotices({ notices, more_notices: more }) {
    const [summary, list] = this.notices.children;
    if (this.notices.hidden) this.notices.open = notices.length <= 5;
    this.notices.hidden = !notices.length;
    refill(summary, badge("warning", `Check the settings: ${notices.length + more}`));
    refill(list, [...notices, ...(more ? [`And ${more} more`] : [])].map((notice) => h("li", {}, `${notice}.`)));
  }

  show(overview) {
    const troubled = (overview.states.alerting ?? 0) + (overview.states.stale ?? 0) + (overview.states.set_aside ?? 0);
    document.title = troubled ? `(${troubled}) streamd` : "streamd";
    refill(this.health, healthBadges(overview));
    this.showNotices(overview);
    refill(this.renames, overview.renames.map(this.renameCard));
    for (const [state, button] of this.buttons) {
      const [tone, text] = STATES[state];
      button.textContent = `${MARKS[tone]} ${(overview.states[state] ?? 0).toLocaleString("en")} ${state === "ok" ? text : text.toLowerCase()}`;
      button.hidden = !overview.states[state] && filter.state !== state;
      button.ariaPressed = filter.state === state;
    }
    const groups = new Map();
    for (const channel of overview.channels) {
      const title = groupOf(channel);
      groups.set(title, [...(groups.get(title) ?? []), channel]);
    }
    refill(this.groups, [...groups].map(([title, channels]) => h("section.card.list", {}, h("h2", {}, h("a", { href: addressOf("equipment", title, {}) }, title)), together(channels), channels.map(channelRow))));
    const hidden = overview.matching - overview.channels.length;
    const nothing = Object.keys(overview.states).length ? "No channel matches." : "No telemetry has come yet.";
    this.rest.textContent = hidden ? `${hidden.toLocaleString("en")} more, none of them worse.` : groups.size ? "" : nothing;
    this.more.hidden = !hidden || filter.limit === MOST_SHOWN;
  }
}

function healthBadges({ broker, sinks, settings_ok: settingsOk, recorder }) {
  const sinkBadge = ({ name, problem, queued }) =>
    problem ? badge("critical", `Sink ${name}: ${problem}; ${queued} waiting`) : badge("ok", `Sink ${name}${queued ? `, ${queued} waiting` : ""}`);
  return [
    broker.connected ? badge("ok", `Broker ${broker.address}`) : badge("critical", `Broker ${broker.address} is not connected`),
    sinks.length ? sinks.map(sinkBadge) : badge("idle", "No sink: alerts reach nobody"),
    !settingsOk && badge("warning", "The last reload was refused"),
    recorder.problem && badge("warning", recorder.problem),
    recorder.damaged_files.map((file) => badge("warning", `A file of the recorder is damaged, and its samples are lost: ${file}`)),
  ];
}

// The alerts of one piece of equipment that began together, which probably have one cause.
function together(channels) {
  const alerts = channels.filter((channel) => channel.labels.equipment).flatMap((channel) => channel.alerts.map((alert) => ({ ...alert, channel })));
  const spells = [];
  for (const alert of alerts.sort((a, b) => secondsOf(a.time) - secondsOf(b.time))) {
    const spell = spells.at(-1);
    spell && secondsOf(alert.time) - secondsOf(spell[0].time) <= TOGETHER ? spell.push(alert) : spells.push([alert]);
  }
  return spells
    .filter((spell) => spell.length > 1)
    .map((spell) => {
      const [worst, ...rest] = worstFirst(spell);
      const names = [...new Set([worst, ...rest].map(({ channel }) => shortName(channel)))].join(", ");
      return h("p.together", {}, badge(worst.severity, `${spell.length} alerts together`), ` from ${when(spell[0].time)}: ${names}`);
    });
}

function groupOf({ name, labels }) {
  return [labels.site, labels.equipment].filter(Boolean).join(" / ") || name.split("/").slice(0, -1).join("/") || "Channels";
}

function channelRow(channel) {
  const left = channel.seconds_to_limit;
  const [worst] = worstFirst(channel.alerts);
  const story = channel.shelved ? `Until ${when(channel.shelved.until)}: ${channel.shelved.reason}` : worst && `${when(worst.time)}: ${worst.summary}`;
  return h(
    "a.row",
    { href: linkTo(channel.name), title: channel.name },
    h("span.name", {}, shortName(channel)),
    h("span", {}, stateBadge(channel)),
    h("span.number", {}, latestValue(channel)),
    h("strong.number", {}, left === null ? "" : left > 0 ? `limit in ${duration(left)}` : "at its limit"),
    story && h("span.story", {}, story),
    worst?.acknowledged && h("span.story", {}, onIt(worst.acknowledged)),
  );
}
