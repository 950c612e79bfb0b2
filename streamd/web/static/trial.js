// Tries other settings on a channel's last weeks. It changes nothing.
"use strict";

const TRIAL_PATIENCE_MS = 100000;
const CHANGES = { gained: ["warning", "New"], lost: ["idle", "No longer raised"], moved: ["info", "At another time"], same: ["ok", "As before"] };

function trialForm({ name, unit, limits, min_shift: minShift, budget }) {
  const every = budget.false_alarm_seconds;
  const present = { min_shift: minShift, low: limits.low, high: limits.high, false_alarm_every: every % 86400 ? `${every}s` : `${every / 86400}d` };
  const inUnit = unit && `, in ${unit}`;
  const labels = { min_shift: `Smallest change that matters${inUnit}`, low: `Low limit${inUnit}`, high: `High limit${inUnit}`, false_alarm_every: "One false alert in" };
  const fields = Object.entries(labels).map(([field, text]) => h("label", {}, text, h("input", { name: field, value: present[field] ?? "", autocomplete: "off" })));
  const [submit, result] = [h("button", { type: "submit", name: "try" }, "Try"), h("div.stack", { role: "status" })];
  const onsubmit = async (event) => {
    event.preventDefault();
    const changed = [...new FormData(event.target)].filter(([field, text]) => text.trim() !== String(present[field] ?? "")).map(([field, text]) => [field, text.trim() || "none"]);
    submit.disabled = true;
    fill(result, h("p.faint", {}, "Trying it on the recorded samples…"));
    try {
      const path = `api/v1/trial?${new URLSearchParams([["channel", name], ...changed])}`;
      fill(result, trialResult(name, await request(path, { signal: AbortSignal.timeout(TRIAL_PATIENCE_MS) })));
    } catch (error) {
      fill(result, badge("critical", error.message));
    }
    submit.disabled = false;
  };
  const form = h("form.stack", { onsubmit }, h("p.faint", {}, "See which alerts other settings would have raised. This changes nothing."), h("div.fields", {}, fields), h("div.bar", {}, submit), result);
  return h("details.card.trial", {}, h("summary", {}, "Try other settings"), form);
}

function trialResult(name, { from, to, counts, alerts, rule }) {
  if (!from) return h("p", {}, "The recorder has no recent sample of this channel.");
  const [after, before] = ["gained", "lost"].map((change) => counts.same + counts.moved + counts[change]);
  const text = h("pre", {}, rule);
  const copy = button("copy", "Copy the rule", () => {
    getSelection().selectAllChildren(text);
    // The newer way of copying needs HTTPS, which few sites have.
    if (document.execCommand("copy")) copy.textContent = "Copied";
  });
  const row = (record) => {
    const [onset, time] = [record.onset, record.time].map(secondsOf);
    const margin = Math.max(time - onset, (secondsOf(to) - secondsOf(from)) / 100);
    return recordRow(record, [badge(...CHANGES[record.change]), " "], linkTo(name, periodFrom(onset - margin, time + margin)));
  };
  return [
    h("p", {}, h("strong", {}, `${after} alert${after === 1 ? "" : "s"} in place of ${before}`), `, from ${when(from)} to ${when(to)}. Both runs start with nothing learnt.`),
    h("div", {}, alerts.map(row)),
    h("p.faint", {}, "To use it, add this rule as the last one under channels in the settings file, and reload."),
    text,
    h("div.bar", {}, copy),
  ];
}
