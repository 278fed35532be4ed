//! A real framework on a Debian image: Django, gunicorn and a queue worker.
