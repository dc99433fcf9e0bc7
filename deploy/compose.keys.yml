# Encrypts every link, and gives each service only its own secret key. See docs/guides/compose.md.

x-environment: &environment
  CODEDTRACK_KEYS: /run/secrets
  CODEDTRACK_INSECURE: "false"

services:
  observer:
    environment: *environment
    secrets: [observer.secret, observer.key, encoder.key]
  encoder:
    environment: *environment
    secrets: [encoder.secret, observer.key, encoder.key, worker.key, monitor.key]
  worker:
    environment: *environment
    secrets: [worker.secret, encoder.key, worker.key, monitor.key]
  monitor:
    environment: *environment
    secrets: [monitor.secret, encoder.key, worker.key, monitor.key, subscriber.key]
  dashboard:
    environment: *environment
    secrets: [subscriber.secret, monitor.key, subscriber.key]

secrets:
  observer.key: {file: "${KEYS:-./keys}/observer.key"}
  encoder.key: {file: "${KEYS:-./keys}/encoder.key"}
  worker.key: {file: "${KEYS:-./keys}/worker.key"}
  monitor.key: {file: "${KEYS:-./keys}/monitor.key"}
  subscriber.key: {file: "${KEYS:-./keys}/subscriber.key"}
  observer.secret: {file: "${KEYS:-./keys}/observer.secret"}
  encoder.secret: {file: "${KEYS:-./keys}/encoder.secret"}
  worker.secret: {file: "${KEYS:-./keys}/worker.secret"}
  monitor.secret: {file: "${KEYS:-./keys}/monitor.secret"}
  subscriber.secret: {file: "${KEYS:-./keys}/subscriber.secret"}
