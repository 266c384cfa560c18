//! What is recorded of commands as they run, and who is shown them.

mod monitors;
mod slow_log;
mod spikes;
mod traffic;

pub use self::monitors::Monitors;
pub use self::slow_log::{SlowCall, SlowLog};
pub use self::spikes::LatencySpikes;
pub use self::traffic::Traffic;
