//! The clients that have sent MONITOR.

use crate::state::{ClientId, Delivery, Recipients};

#[derive(Default)]
pub struct Monitors(Vec<ClientId>);

impl Monitors {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, client: ClientId) {
        self.0.push(client);
    }

    pub fn remove(&mut self, client: ClientId) {
        self.0.retain(|&monitor| monitor != client);
    }

    pub fn show(&self, line: &[u8], recipients: &mut dyn Recipients) {
        for &monitor in &self.0 {
            recipients.deliver(monitor, Delivery::Retractable, &|reply| reply.status(line));
        }
    }
}
