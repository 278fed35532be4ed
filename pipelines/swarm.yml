# Builds the Dockerfile, and runs the image as a Swarm service. The app's servers must be Swarms.
extends: container
service:
  runtime: swarm
