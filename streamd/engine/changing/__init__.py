"""What changes a channel between samples: new rules, an operator's action, or a recording."""
