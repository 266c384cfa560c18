//! A queue between the event loop and an I/O thread, whose receiver is woken only while it waits for events.

use parking_lot::Mutex;

use crate::store::Waker;

pub struct Mailbox<T> {
    state: Mutex<State<T>>,
    waker: Waker,
}

struct State<T> {
    items: Vec<T>,
    is_asleep: bool,
}

impl<T> Mailbox<T> {
    pub fn new(waker: Waker) -> Mailbox<T> {
        Mailbox { state: Mutex::new(State { items: Vec::new(), is_asleep: false }), waker }
    }

    /// The receiver may not see the item until [`Mailbox::notify`] is called.
    pub fn push(&self, item: T) {
        self.state.lock().items.push(item);
    }

    pub fn notify(&self) {
        let mut state = self.state.lock();
        let must_wake = !state.items.is_empty() && std::mem::take(&mut state.is_asleep);
        drop(state);
        if must_wake {
            self.wake();
        }
    }

    pub fn wake(&self) {
        (self.waker)();
    }

    /// Returns true if there is nothing to take. The receiver may then wait, and is woken for the next item.
    pub fn fall_asleep(&self) -> bool {
        let mut state = self.state.lock();
        state.is_asleep = state.items.is_empty();
        state.is_asleep
    }

    /// Moves the items into `items`, which must be empty.
    pub fn take(&self, items: &mut Vec<T>) {
        let mut state = self.state.lock();
        state.is_asleep = false;
        std::mem::swap(&mut state.items, items);
    }
}
