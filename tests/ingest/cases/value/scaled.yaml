{scale: 0.1, unit: W}
