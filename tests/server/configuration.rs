//! Configuration files and the process.
