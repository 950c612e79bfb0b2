# Rules for a DME on an X channel.
# EXAMPLE limits. Replace every one with the figure from your own equipment's manual and flight inspection.
# streamd advises; the certified monitor decides.
inputs:
  - topic: "telemetry/{site}/{equipment}/#"
channels:
  - match: "telemetry/*/dme*/*"
    lead_time: 1d
    mode_from: ./active_transponder
    maintenance_from: ./in_maintenance
  - {match: "telemetry/*/dme*/reply_delay", unit: µs, limits: {low: 49, high: 51}}
  - {match: "telemetry/*/dme*/pulse_spacing", unit: µs, limits: {low: 11, high: 13}}
  - {match: "telemetry/*/dme*/peak_power", unit: W, limits: {low: 500}, direction: down}   # 3 dB under 1 kW
  - {match: "telemetry/*/dme*/reply_efficiency", unit: "%", limits: {low: 70}, direction: down}
  - match: "telemetry/*/dme*/monitor_gap"         # two monitors that part are a fault in one of them
    unit: µs
    derive: {difference: [./monitor1_delay, ./monitor2_delay]}
  # Where each transponder reports its own power, the one on standby reads 0 W.
  - match: "telemetry/*/dme*/transponder*/peak_power"
    unit: W
    direction: down
    mode_from: ../active_transponder
    maintenance_from: ../in_maintenance
  - {match: "telemetry/*/dme*/transponder1/peak_power", in_mode: 1, limits: {low: 500}}
  - {match: "telemetry/*/dme*/transponder2/peak_power", in_mode: 2, limits: {low: 500}}
