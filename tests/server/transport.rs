//! Unix sockets, IPv6 and TLS.
