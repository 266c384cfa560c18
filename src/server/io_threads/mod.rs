//! I/O threads, which read, decrypt, encrypt and write for the event loop.
//!
//! A connection's socket is with the loop or with one thread, so its bytes keep their order. A thread is given only output
//! that is no longer held, and knows nothing of commands or the store.

mod channel;
mod mailbox;
mod transport;
mod worker;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Release;
use std::thread::JoinHandle;

use mio::Poll;

use self::channel::{Channel, Remote};
use self::mailbox::Mailbox;
pub use self::transport::Transport;
use self::worker::Worker;
use super::connections::Handle;
use crate::store::Waker;

pub struct IoThreads {
    threads: Vec<Thread>,
    /// The connections that have had an event.
    pub news: Arc<Mailbox<Handle>>,
    must_stop: Arc<AtomicBool>,
    handed_over: usize,
}

struct Thread {
    requests: Arc<Mailbox<Arc<Channel>>>,
    handle: JoinHandle<()>,
}

impl IoThreads {
    /// `waker` wakes the event loop.
    pub fn start(count: usize, waker: Waker) -> io::Result<IoThreads> {
        let news = Arc::new(Mailbox::new(waker));
        let mut pool = IoThreads { threads: Vec::new(), news, must_stop: Arc::default(), handed_over: 0 };
        for number in 1..=count {
            let poll = Poll::new()?;
            let waker = mio::Waker::new(poll.registry(), worker::WAKER)?;
            let requests = Arc::new(Mailbox::new(Arc::new(move || _ = waker.wake())));
            let worker =
                Worker { poll, requests: requests.clone(), news: pool.news.clone(), must_stop: pool.must_stop.clone() };
            let handle = std::thread::Builder::new().name(format!("io-{number}")).spawn(|| worker.run())?;
            pool.threads.push(Thread { requests, handle });
        }
        Ok(pool)
    }

    /// Gives a socket to the next thread. The loop must no longer poll it.
    pub fn hand_over(&mut self, handle: Handle, transport: &mut Transport) {
        let Transport::Direct(stream) = transport else { return };
        self.handed_over += 1;
        let remote = Remote::new(handle, stream, self.threads[self.handed_over % self.threads.len()].requests.clone());
        if let (Transport::Direct(stream), Transport::Threaded(remote)) =
            (std::mem::replace(transport, Transport::Threaded(remote)), transport)
        {
            remote.give(stream);
        }
    }

    /// Wakes the threads that have been given work since the last call.
    pub fn notify(&self) {
        for thread in &self.threads {
            thread.requests.notify();
        }
    }
}

impl Drop for IoThreads {
    /// Waits until the threads have written and closed what they have been given.
    fn drop(&mut self) {
        self.must_stop.store(true, Release);
        for Thread { requests, handle } in self.threads.drain(..) {
            requests.wake();
            let _ = handle.join();
        }
    }
}
