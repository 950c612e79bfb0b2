"""The tests that begin and end alerts. `check` is their one interface, and `listed` their one list."""
