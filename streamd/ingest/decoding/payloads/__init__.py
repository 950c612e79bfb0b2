"""One decoder per payload format. They know nothing of transports or of the engine."""
