rebirth: true
