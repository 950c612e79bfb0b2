# Rules for a secondary radar.
# EXAMPLE limits. Replace every one with the figure from your own equipment's manual and flight inspection.
# streamd advises; the certified monitor decides.
inputs:
  - topic: "telemetry/{site}/{equipment}/#"
channels:
  - match: "telemetry/*/ssr*/*"
    lead_time: 2d
    maintenance_from: ./in_maintenance
  - {match: "telemetry/*/ssr*/p1_p3_spacing", unit: µs, limits: {low: 7.8, high: 8.2}}           # mode A
  - {match: "telemetry/*/ssr*/p1_p3_spacing_mode_c", unit: µs, limits: {low: 20.8, high: 21.2}}
  - {match: "telemetry/*/ssr*/vswr", limits: {high: 1.5}, direction: up}
  - {match: "telemetry/*/ssr*/*_temperature", unit: °C, limits: {high: 45}, min_shift: 3}
  - match: "telemetry/*/ssr*/feeder_efficiency"
    derive: {ratio: [./antenna_power, ./forward_power]}
    limits: {low: 0.7}
  - match: "telemetry/*/ssr*/transmitter_trips"
    failures: {kind: counter, mtbf: 2000h}
