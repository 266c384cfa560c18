//! Runs the store's threads one at a time, in an order that a seed decides, on a clock that moves only when told to.
//!
//! A thread gives up its turn when it waits and before it changes the simulated disk. Outside [`run`], threads and time
//! are real.

use std::cell::RefCell;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Signal;

/// How often a thread polls a lock or a channel.
pub const POLL: Duration = Duration::from_millis(1);
/// A run that gets this far is waiting for something that will never happen.
const HANG: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TaskId(usize);

struct Task {
    id: TaskId,
    turn: Arc<Condvar>,
    due: Duration,
    /// The address of the signal that wakes the thread at once.
    signal: usize,
}

struct World {
    tasks: Vec<Task>,
    running: TaskId,
    enlisted: usize,
    now: Duration,
    random: fastrand::Rng,
}

thread_local!(static CURRENT: RefCell<Option<(Arc<Mutex<World>>, TaskId)>> = const { RefCell::new(None) });

fn current() -> Option<(Arc<Mutex<World>>, TaskId)> {
    CURRENT.with_borrow(Clone::clone)
}

impl World {
    fn enlist(&mut self) -> TaskId {
        let id = TaskId(self.enlisted);
        self.enlisted += 1;
        self.tasks.push(Task { id, turn: Arc::default(), due: self.now, signal: 0 });
        id
    }

    fn task(&mut self, id: TaskId) -> Option<&mut Task> {
        self.tasks.iter_mut().find(|task| task.id == id)
    }

    fn give_turn(&mut self) {
        let earliest = self.tasks.iter().map(|task| task.due).min().unwrap();
        self.now = earliest.max(self.now + Duration::from_micros(self.random.u64(1..30)));
        let due: Vec<_> = self.tasks.iter().filter(|task| task.due <= self.now).collect();
        let next = due[self.random.usize(..due.len())];
        self.running = next.id;
        next.turn.notify_one();
    }
}

fn await_turn(world: &mut MutexGuard<World>, id: TaskId) {
    let turn = world.task(id).unwrap().turn.clone();
    turn.wait_while(world, |world| world.running != id);
}

/// Runs `test`, which must end every thread that it starts.
pub fn run<T>(seed: u64, test: impl FnOnce() -> T) -> T {
    struct Leave;
    impl Drop for Leave {
        fn drop(&mut self) {
            CURRENT.set(None);
        }
    }
    let random = fastrand::Rng::with_seed(!seed);
    let mut world = World { tasks: Vec::new(), running: TaskId(0), enlisted: 0, now: Duration::ZERO, random };
    let id = world.enlist();
    let _leave = Leave;
    fastrand::seed(seed);
    CURRENT.set(Some((Arc::new(Mutex::new(world)), id)));
    test()
}

/// Makes a new thread's work part of the run that the calling thread is in.
pub fn enlist(work: impl FnOnce() + Send) -> (Option<TaskId>, impl FnOnce() + Send) {
    let member = current().map(|(world, _)| (world.clone(), world.lock().enlist()));
    let task = member.as_ref().map(|member| member.1);
    let seed = fastrand::u64(..);
    (task, move || {
        let Some((world, id)) = member else { return work() };
        await_turn(&mut world.lock(), id);
        fastrand::seed(seed);
        CURRENT.set(Some((world.clone(), id)));
        work();
        let mut world = world.lock();
        world.tasks.retain(|task| task.id != id);
        world.give_turn();
    })
}

pub fn join(task: TaskId) {
    while current().is_some_and(|(world, _)| world.lock().task(task).is_some()) {
        pass(POLL);
    }
}

fn park(signal: usize, time: Duration) -> bool {
    let Some((world, id)) = current() else { return false };
    let mut world = world.lock();
    assert!(world.now < HANG || id != TaskId(0) || std::thread::panicking(), "the store hangs");
    let due = world.now.saturating_add(time);
    let task = world.task(id).unwrap();
    task.due = due;
    task.signal = signal;
    world.give_turn();
    await_turn(&mut world, id);
    true
}

/// Lets `time` pass for this thread, and returns true if it is in a run. If not, it returns at once.
pub fn pass(time: Duration) -> bool {
    park(0, time)
}

/// As [`pass`], but it ends early if `signal` is raised.
pub fn wait(signal: &Signal, time: Duration) -> bool {
    park(std::ptr::from_ref(signal).addr(), time)
}

/// The date in the calling thread's run, if it is in one.
pub fn unix_millis() -> Option<u64> {
    const START: u64 = 1_700_000_000_000;
    current().map(|(world, _)| START + world.lock().now.as_millis() as u64)
}

pub fn wake(signal: &Signal) {
    if let Some((world, _)) = current() {
        let mut world = world.lock();
        let address = std::ptr::from_ref(signal).addr();
        for task in world.tasks.iter_mut().filter(|task| task.signal == address) {
            task.due = Duration::ZERO;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(Duration);

impl Instant {
    pub fn now() -> Instant {
        static START: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);
        Instant(current().map_or_else(|| START.elapsed(), |(world, _)| world.lock().now))
    }

    pub fn duration_since(self, earlier: Instant) -> Duration {
        self.0.saturating_sub(earlier.0)
    }

    pub fn elapsed(self) -> Duration {
        Instant::now().duration_since(self)
    }
}
