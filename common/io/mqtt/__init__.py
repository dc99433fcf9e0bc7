"""An MQTT broker as a source of rows and a sink for estimates. docs/mqtt.md is the manual."""
