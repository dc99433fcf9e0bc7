# Goes after compose.mqtt.yml and compose.keys.yml, to give the publisher its key too.

services:
  publisher:
    environment:
      CODEDTRACK_KEYS: /run/secrets
      CODEDTRACK_INSECURE: "false"
    secrets: [subscriber.secret, monitor.key, subscriber.key]
