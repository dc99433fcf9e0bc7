# Tracks what devices publish to Mosquitto, and publishes the estimates there. See docs/guides/mqtt.md.

x-credentials: &credentials
  CODEDTRACK_MQTT_USERNAME:
  CODEDTRACK_MQTT_PASSWORD:

# Devices report every few seconds or minutes, not ten times a second as the simulated fleet does.
x-pace: &pace
  CODEDTRACK_DT: ${CODEDTRACK_DT:-1}
  CODEDTRACK_LAG: ${CODEDTRACK_LAG:-30}
  CODEDTRACK_FORGET: ${CODEDTRACK_FORGET:-300}

x-confined: &confined
  init: true
  restart: on-failure
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 5m, max-file: "2"}

services:
  broker:
    <<: *confined
    image: ${BROKER_IMAGE:-eclipse-mosquitto:2}
    entrypoint: [mosquitto, -c, /mosquitto/config/mosquitto.conf]
    user: "1883:1883"
    volumes: ["${MOSQUITTO_CONFIG:-./deploy/mosquitto}:/mosquitto/config:ro", "broker:/mosquitto/data"]
    ports: ["127.0.0.1:${MQTT_PORT:-1883}:1883"]

  observer:
    restart: on-failure
    environment:
      <<: [*credentials, *pace]
      CODEDTRACK_LOG: "mqtt://broker:1883/${MQTT_FILTER:-fleet/#}"
      CODEDTRACK_MQTT_CLIENT_ID: codedtrack-observer

  encoder:
    environment: *pace

  worker:
    environment:
      CODEDTRACK_STRAGGLERS: ${CODEDTRACK_STRAGGLERS:-0}

  # As the roles in docker-compose.yml, whose anchors do not reach this file.
  publisher:
    <<: *confined
    build:
      context: .
      args: [BASE_IMAGE, BUILD_IMAGE]
    command: [watch, --output, "mqtt://broker:1883/${MQTT_PREFIX:-tracks}"]
    environment:
      <<: *credentials
      CODEDTRACK_MONITOR: monitor
      CODEDTRACK_INSECURE: "true"
      CODEDTRACK_HEALTH_FILE: /tmp/alive
    tmpfs: [/tmp]
    dns: [127.0.0.1]
    dns_search: [.]
    healthcheck:
      test: [CMD, rm, /tmp/alive]
      interval: 10s
      timeout: 10s
      retries: 3
      start_period: 60s

volumes:
  broker:
