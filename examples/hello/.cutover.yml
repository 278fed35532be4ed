service:
  health: {path: /greeting.txt}
stages:
  test:
    run: grep -q . /www/greeting.txt
    before: [upload]
