// The logbook: alerts, actions and notes, the latest first.
"use strict";

// A form whose fields are those of the view's address. Each is [label, type].
function filterForm(view, asked, fields, more) {
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = addressOf(view, "", Object.fromEntries([...new FormData(event.target)].filter(([, text]) => text)));
  };
  const inputs = Object.entries(fields).map(([name, [label, type = "text"]]) => field(label, h("input", { name, type, value: (asked[name] ?? "").slice(0, type === "date" ? 10 : undefined) })));
  return h("form.card.fields.filter", { onsubmit }, inputs, h("div.bar.tight", {}, h("button", { type: "submit" }, "Show"), more));
}

const BY_DAY_AND_PLACE = { from: ["From", "date"], to: ["To", "date"], site: ["Site"], equipment: ["Equipment"] };

class LogbookView {
  constructor(asked) {
    this.asked = asked;
    this.path = `api/v1/logbook?${new URLSearchParams({ ...asked, timezone: zone.name })}`;
    [this.list, this.older] = [h("section.card.list"), h("a", { hidden: true }, "Earlier entries →")];
    this.elements = [h("h1", {}, "Logbook"), filterForm("logbook", asked, BY_DAY_AND_PLACE), this.list, this.older];
  }

  show({ entries, next }) {
    document.title = "Logbook · streamd";
    const about = (entry) => [h("span.name", {}, breakable(entry.channel || inWords(entry) || counted(entry.channels, "channel")), !entry.channel && inWords(entry) && entry.channels && ` (${counted(entry.channels, "channel")})`), h("br")];
    const row = (entry) => (entry.action ? actionRow(entry, about(entry)) : recordRow(entry, about(entry), linkTo(entry.channel, { alert: entry.id })));
    refill(this.list, entries.length ? entries.map(row) : h("p.faint.none", {}, "There is no entry."));
    Object.assign(this.older, { hidden: !next, href: addressOf("logbook", "", { ...this.asked, page: Number(this.asked.page ?? 1) + 1 }) });
  }
}
