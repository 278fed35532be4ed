# Builds the Dockerfile, and runs the image as a container behind Caddy.
extends: none
stages:
  clone: {uses: clone}
  build: {uses: build, needs: [clone]}
  upload: {uses: upload, needs: [build]}
  configure: {uses: configure, needs: [upload]}
  migrate: {uses: migrate, needs: [configure]}
  start: {uses: start, needs: [migrate]}
  health: {uses: health, needs: [start]}
  switch: {uses: switch, needs: [health]}
  drain: {uses: drain, needs: [switch]}
