"""The channel table: names, their rules, and one row of state each."""
