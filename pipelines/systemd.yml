# Builds the Dockerfile, takes one folder out of the image, and runs it as a systemd unit.
# The repository's .cutover.yml must set `service.command`.
extends: container
service:
  runtime: systemd
  artifact: /app
