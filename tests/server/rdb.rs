//! RDB files, DUMP and RESTORE.
