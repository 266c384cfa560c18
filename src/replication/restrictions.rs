//! What clients may not do for now, because of the server's role or the state of its links.

use super::Replication;
use crate::config::ReplicationConfig;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Restrictions {
    /// This is a replica under `replica-read-only`.
    pub is_read_only: bool,
    /// This is a primary with fewer good replicas than `min-replicas-to-write`.
    pub lacks_replicas: bool,
    /// This is a replica that has lost its primary, and `replica-serve-stale-data` is off.
    pub is_stale: bool,
}

impl Restrictions {
    pub(super) fn of(replication: &Replication, config: &ReplicationConfig) -> Restrictions {
        // During a failover, writes wait to learn how it ends.
        let is_replica = replication.upstream.is_some() && replication.failover.is_none();
        let needs_replicas = replication.upstream.is_none() && config.needs_replicas();
        Restrictions {
            is_read_only: is_replica && config.is_read_only,
            lacks_replicas: needs_replicas && replication.good_replicas(config) < config.min_replicas,
            is_stale: is_replica && replication.is_cut_off() && !config.serves_stale_data,
        }
    }

    #[inline]
    pub fn any(self) -> bool {
        self != Restrictions::default()
    }
}
