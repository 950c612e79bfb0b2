"""Early warning for radar and navaid telemetry."""

__version__ = "0.1.0"
