//! Passwords and ACL users.
