#!/bin/sh
# Answers any request for / with the greeting. An unread request body would reset the connection.
head -c "${CONTENT_LENGTH:-0}" >/dev/null
# This httpd closes after each answer, and a proxy that is not told so would reuse the connection.
printf 'Connection: close\r\nContent-Type: text/plain\r\nContent-Length: %s\r\n\r\n' "$(wc -c </www/greeting.txt)"
cat /www/greeting.txt
