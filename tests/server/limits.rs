//! What one client can make the server do.
