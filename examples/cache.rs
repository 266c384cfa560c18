//! Keeps a local cache coherent while another connection writes.
//!
//!     cargo run --example cache -- redis://127.0.0.1:6379

use std::time::Duration;

use redis::Commands;
use varvekv::client::{Cache, Options};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).unwrap_or_else(|| "redis://127.0.0.1:6379".into());
    let mut writer = redis::Client::open(url.as_str())?.get_connection()?;
    let mut options = Options::default();
    options.refresh_interval = Some(Duration::from_millis(50));
    let cache = Cache::new(&url, options)?;

    for price in ["3.50", "3.75"] {
        let () = writer.set("example:price", price)?;
        // The background refresh would notice within 50 ms. This is for a reader who must see the write at once.
        cache.refresh()?;
        for _ in 0..1000 {
            assert_eq!(cache.get("example:price")?.as_deref(), Some(price.as_bytes()));
        }
        println!("the price is {price}: {:?}", cache.stats());
    }
    Ok(())
}
