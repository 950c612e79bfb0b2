{time_field: meta/at, timezone: Europe/Kyiv}
