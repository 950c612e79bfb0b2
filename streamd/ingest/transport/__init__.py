"""The MQTT connection. It knows nothing of what the messages hold."""
