// The service report as a file of its own.
"use strict";

const report = JSON.parse(document.getElementById("data").textContent);
const showReport = () => fill(document.querySelector("main"), serviceReport(report));

if (report.zones.length === 1) useZone(report.zones[0]);
fill(document.getElementById("zone"), zoneChooser(report.zones, showReport));
showReport();
