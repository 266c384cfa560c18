//! Checking and repairing a directory.
