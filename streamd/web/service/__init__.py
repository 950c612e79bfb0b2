"""The service report: outages and availability for each piece of equipment, from the recorded samples."""
