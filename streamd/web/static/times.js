// Times as text, in the zone that the reader has chosen.
"use strict";

const zone = { name: "UTC", format: null };

function useZone(name) {
  const fields = { year: "numeric", month: "2-digit", day: "2-digit", hour: "2-digit", minute: "2-digit", second: "2-digit" };
  zone.format = new Intl.DateTimeFormat("en-GB", { ...fields, hourCycle: "h23", timeZoneName: "short", timeZone: name });
  zone.name = name;
}

try {
  useZone(localStorage.zone ?? "UTC");
} catch {
  useZone("UTC"); // there is no storage, or the browser does not know that zone
}

const secondsOf = (time) => Date.parse(time) / 1000;
const isoOf = (seconds) => new Date(Math.round(seconds * 1000)).toISOString().replace(".000", "");

function clockAt(seconds) {
  const date = new Date(Math.round(seconds * 1000));
  const part = Object.fromEntries(zone.format.formatToParts(date).map(({ type, value }) => [type, value]));
  const [day, minute] = [`${part.year}-${part.month}-${part.day}`, `${part.hour}:${part.minute}`];
  const fraction = date.getUTCMilliseconds() ? `.${String(date.getUTCMilliseconds()).padStart(3, "0")}` : "";
  return { day, minute, exact: `${minute}:${part.second}${fraction}`, zone: part.timeZoneName };
}

function when(time) {
  const clock = clockAt(secondsOf(time));
  return `${clock.day} ${clock.minute} ${clock.zone}`;
}

function exactly(seconds) {
  const clock = clockAt(seconds);
  return `${clock.day} ${clock.exact} ${clock.zone}`;
}

function tickText(seconds, step) {
  const clock = clockAt(seconds);
  if (step >= 86400 || clock.exact === "00:00:00") return clock.day;
  return step < 60 ? clock.exact : clock.minute;
}

// Offers UTC, the zones of the site's rules, and that of this device.
function zoneChooser(zones, onChange) {
  const names = [...new Set(["UTC", ...zones, Intl.DateTimeFormat().resolvedOptions().timeZone, zone.name])];
  const onchange = ({ target: { value } }) => {
    useZone(value);
    try {
      localStorage.zone = value;
    } finally {
      onChange();
    }
  };
  return h("select", { name: "zone", ariaLabel: "Time zone", onchange }, names.map((name) => h("option", { value: name, selected: name === zone.name }, name)));
}
