"""The statistical methods, one per module, compiled into the engine's kernel."""
