# Rules for an ILS: a localizer (loc) and a glide path (gp).
# EXAMPLE limits. Replace every one with the figure from your own equipment's manual and flight inspection.
# streamd advises; the certified monitor decides.
inputs:
  - topic: "telemetry/{site}/{equipment}/#"
channels:
  - match: "telemetry/*/ils*/*/*"
    lead_time: 12h
    mode_from: ./active_transmitter
    maintenance_from: ../in_maintenance
  - {match: "telemetry/*/ils*/loc/depth_*", unit: "%", limits: {low: 18, high: 22}}     # each tone, 20%
  - {match: "telemetry/*/ils*/gp/depth_*", unit: "%", limits: {low: 37.5, high: 42.5}}  # each tone, 40%
  - match: "telemetry/*/ils*/*/ddm"               # on the course line, the two tones are equally deep
    unit: "%"
    derive: {difference: [./depth_90hz, ./depth_150hz]}
    limits: {low: -1.5, high: 1.5}
  - {match: "telemetry/*/ils*/*/power", unit: "%", limits: {low: 50}, direction: down}  # half of nominal
  # Where each transmitter reports its own power, the one on standby reads 0%.
  - match: "telemetry/*/ils*/*/tx*/power"
    unit: "%"
    direction: down
    mode_from: ../active_transmitter
    maintenance_from: ../../in_maintenance
  - {match: "telemetry/*/ils*/*/tx1/power", in_mode: 1, limits: {low: 50}}
  - {match: "telemetry/*/ils*/*/tx2/power", in_mode: 2, limits: {low: 50}}
