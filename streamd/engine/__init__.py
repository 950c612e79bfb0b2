"""The channel table and the alert lifecycle. No sockets, files or clocks."""
