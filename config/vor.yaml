# Rules for a VOR.
# EXAMPLE limits. Replace every one with the figure from your own equipment's manual and flight inspection.
# streamd advises; the certified monitor decides.
inputs:
  - topic: "telemetry/{site}/{equipment}/#"
channels:
  - match: "telemetry/*/vor*/*"
    lead_time: 1d
    mode_from: ./active_transmitter      # a changeover steps every reading
    maintenance_from: ./in_maintenance
  - match: "telemetry/*/vor*/bearing"    # for a monitor that stands on the 0° radial
    unit: "°"
    wraps_at: 360
    limits: {low: 359, high: 1}
  - {match: "telemetry/*/vor*/bearing_error", unit: "°", limits: {low: -1, high: 1}}
  - {match: "telemetry/*/vor*/modulation_*", unit: "%", limits: {low: 25.5, high: 34.5}}
  - {match: "telemetry/*/vor*/deviation_ratio", limits: {low: 15, high: 17}}
  - match: "telemetry/*/vor*/carrier_frequency"   # 113.6 MHz ± 0.002%
    unit: Hz
    limits: {low: 113597728, high: 113602272}
  - {match: "telemetry/*/vor*/forward_power", unit: W, limits: {low: 80, high: 120}}
  # Where each transmitter reports its own power, the one on standby reads 0 W.
  - match: "telemetry/*/vor*/tx*/forward_power"
    unit: W
    mode_from: ../active_transmitter
    maintenance_from: ../in_maintenance
  - {match: "telemetry/*/vor*/tx1/forward_power", in_mode: 1, limits: {low: 80, high: 120}}
  - {match: "telemetry/*/vor*/tx2/forward_power", in_mode: 2, limits: {low: 80, high: 120}}
