# A simulated fleet tracked by six workers. docs/guides/compose.md shows how to scale it, break it and feed it.

# A variable with no value here is taken from your shell or from .env.
x-environment: &environment
  CODEDTRACK_ENCODER: encoder
  CODEDTRACK_MONITOR: monitor
  CODEDTRACK_BIND: 0.0.0.0
  # The network is private, and ports are published on loopback only. deploy/compose.keys.yml adds keys.
  CODEDTRACK_INSECURE: "true"
  CODEDTRACK_HEALTH_FILE: /tmp/alive
  # As in `codedtrack demo`, workers pause at random, to give the code something to do.
  CODEDTRACK_STRAGGLERS: ${CODEDTRACK_STRAGGLERS:-0.1}
  # Of the monitor's history. The simulated fleet fills about 1.5 GB in this time.
  CODEDTRACK_RETENTION: ${CODEDTRACK_RETENTION:-24h}
  CODEDTRACK_SCHEME:
  CODEDTRACK_RATE:
  CODEDTRACK_GAIN_RANK:
  CODEDTRACK_DECODER:
  CODEDTRACK_PAPER:
  CODEDTRACK_DT:
  CODEDTRACK_LAG:
  CODEDTRACK_CLOCK:
  CODEDTRACK_GATE:
  CODEDTRACK_FORGET:
  CODEDTRACK_SIGMA_ACCEL:
  CODEDTRACK_SIGMA_DRIFT:
  CODEDTRACK_SIGMA_GNSS:
  CODEDTRACK_SIGMA_V2V:
  CODEDTRACK_SIGMA_SPEED:
  CODEDTRACK_VEHICLES:
  CODEDTRACK_NEIGHBOURS:
  CODEDTRACK_LAYOUT:
  CODEDTRACK_SEED:
  CODEDTRACK_TILES:
  CODEDTRACK_TILES_ATTRIBUTION:

# No depends_on: roles start in any order, and say what they wait for.
x-role: &role
  # No shared `image` name, which Compose would try to pull, or build five times at once.
  build:
    context: .
    args: [BASE_IMAGE, BUILD_IMAGE]
  environment: *environment
  init: true
  restart: on-failure
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # A stopped service's name must fail at once, and not be looked up on the host's network.
  dns: [127.0.0.1]
  dns_search: [.]
  healthcheck:
    # The role's loop makes this file anew every second.
    test: [CMD, rm, /tmp/alive]
    interval: 10s
    timeout: 10s
    retries: 3
    start_period: 60s
  logging:
    driver: json-file
    options: {max-size: 5m, max-file: "2"}

services:
  observer:
    <<: *role
    command: [observer]
    # It fails on a log that it cannot read, and would do so again.
    restart: "no"

  encoder:
    <<: *role
    command: [encoder, --gain-dir, /state]
    volumes: ["gains:/state"]
    ports: ["127.0.0.1:${OBSERVATIONS_PORT:-5570}:5570"]

  worker:
    <<: *role
    command: [worker]
    deploy:
      replicas: 6

  monitor:
    <<: *role
    command: [monitor, --checkpoint, /state, --output, /state/history.sqlite, --summary, /state/summary.json]
    volumes: ["state:/state"]
    ports: ["127.0.0.1:${BROADCAST_PORT:-5572}:5572"]

  dashboard:
    <<: *role
    # The same port inside and out, so that the address it prints is right.
    command: [dashboard, --port, "${DASHBOARD_PORT:-8050}", --allow-hosts, dashboard]
    ports: ["127.0.0.1:${DASHBOARD_PORT:-8050}:${DASHBOARD_PORT:-8050}"]

volumes:
  state:
  gains:
