extends: elixir
service:
  health: {path: /up}
