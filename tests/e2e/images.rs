//! What an image declares: volumes, user, arguments, health check, entrypoint and ports.
