//! Servers and builders that are not stock Debian 12.
