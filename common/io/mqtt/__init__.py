"""An MQTT broker as a source of rows and a sink for estimates. docs/guides/mqtt.md is the manual."""
