# Builds the Dockerfile, takes one folder out of the image, and runs it as a systemd unit.
# A repository's file sets `service.command`.
extends: container
service:
  runtime: systemd
  artifact: /app
