# A Docker Swarm stack, with keys as secrets. See docs/guides/deploy.md.
version: "3.8" # `docker stack` needs it before Docker 23.

x-role: &role
  image: ${IMAGE:?set IMAGE to the image that you built}
  environment:
    CODEDTRACK_ENCODER: encoder
    CODEDTRACK_MONITOR: monitor
    CODEDTRACK_BIND: 0.0.0.0
    CODEDTRACK_KEYS: /run/secrets
    CODEDTRACK_HEALTH_FILE: /tmp/alive
  init: true
  read_only: true
  cap_drop: [ALL]
  volumes:
    - &tmp {type: tmpfs, target: /tmp}
  # A stopped service's name must fail at once, and not be looked up on the host's network.
  dns: [127.0.0.1]
  dns_search: [.]
  healthcheck:
    # The role's loop makes this file anew every second. A service has no name until this has passed.
    test: [CMD, rm, /tmp/alive]
    interval: 3s
    timeout: 10s
    retries: 5
    start_period: 60s
  logging:
    driver: json-file
    options: {max-size: 5m, max-file: "2"}
  deploy: &anywhere
    # A virtual IP would hide a worker's address from the encoder, which connects back to it.
    endpoint_mode: dnsrr
    restart_policy: {delay: 1s}

# The checkpoint is on one node's disk, and clients outside need an address that stays.
x-on-head: &on-head
  <<: *anywhere
  placement:
    constraints: [node.labels.codedtrack == head]

x-private: &private {uid: "10001", gid: "10001", mode: 0400}

services:
  # The simulated fleet. Scale it to 0 to feed the encoder yourself.
  observer:
    <<: *role
    command: [observer]
    secrets:
      - {source: observer.secret, <<: *private}
      - observer.key
      - encoder.key

  encoder:
    <<: *role
    command: [encoder]
    deploy: *on-head
    ports: [{mode: host, published: 5570, target: 5570}]
    secrets:
      - {source: encoder.secret, <<: *private}
      - observer.key
      - encoder.key
      - worker.key
      - monitor.key

  worker:
    <<: *role
    command: [worker]
    deploy:
      <<: *anywhere
      replicas: 6
    secrets:
      - {source: worker.secret, <<: *private}
      - encoder.key
      - worker.key
      - monitor.key

  monitor:
    <<: *role
    command: [monitor, --checkpoint, /state]
    deploy: *on-head
    ports: [{mode: host, published: 5572, target: 5572}]
    volumes: [*tmp, "state:/state"]
    secrets:
      - {source: monitor.secret, <<: *private}
      - encoder.key
      - worker.key
      - monitor.key
      - subscriber.key

  # Not published: it has no login, and Swarm cannot publish on loopback alone.
  dashboard:
    <<: *role
    command: [dashboard]
    secrets:
      - {source: subscriber.secret, <<: *private}
      - monitor.key
      - subscriber.key

volumes:
  state:

secrets:
  observer.key: {file: "${KEYS:-../keys}/observer.key"}
  encoder.key: {file: "${KEYS:-../keys}/encoder.key"}
  worker.key: {file: "${KEYS:-../keys}/worker.key"}
  monitor.key: {file: "${KEYS:-../keys}/monitor.key"}
  subscriber.key: {file: "${KEYS:-../keys}/subscriber.key"}
  observer.secret: {file: "${KEYS:-../keys}/observer.secret"}
  encoder.secret: {file: "${KEYS:-../keys}/encoder.secret"}
  worker.secret: {file: "${KEYS:-../keys}/worker.secret"}
  monitor.secret: {file: "${KEYS:-../keys}/monitor.secret"}
  subscriber.secret: {file: "${KEYS:-../keys}/subscriber.secret"}
