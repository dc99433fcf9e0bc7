# Tracks your own log or model in place of the simulated fleet. See docs/guides/compose.md.

x-reader: &reader
  # File names in the settings below are relative to this folder.
  volumes: ["${DATA:-./data}:/data:ro"]
  working_dir: /data
  environment:
    CODEDTRACK_LOG:
    CODEDTRACK_MODEL:
    CODEDTRACK_CONFIG:

services:
  observer: *reader
  encoder: *reader
  worker:
    environment:
      CODEDTRACK_STRAGGLERS: ${CODEDTRACK_STRAGGLERS:-0}
