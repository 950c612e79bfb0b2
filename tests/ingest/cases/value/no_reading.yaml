no_reading: -99.9
