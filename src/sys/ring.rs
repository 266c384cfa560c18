//! Reads through io_uring, into buffers that the ring owns until the kernel is done with them.

use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};

use io_uring::{IoUring, opcode, types};
use slab::Slab;

const PAGE: usize = 4096;
/// Buffers of this size are reused. It holds a page of aligned bytes wherever it lies.
const SPARE_SIZE: usize = 3 * PAGE;

/// Reads that are in flight, each with a `T` that comes back with its result.
pub struct Ring<T> {
    ring: IoUring,
    reads: Slab<Read<T>>,
    spare: Vec<Vec<u8>>,
    depth: usize,
}

struct Read<T> {
    buffer: Vec<u8>,
    /// Where in the buffer the read starts, and the bytes that were asked for.
    start: usize,
    wanted: Range<usize>,
    token: T,
}

impl<T> Ring<T> {
    /// Fails where the kernel has no io_uring, or forbids it. Only the calling thread may use the ring.
    pub fn new(depth: u32) -> io::Result<Ring<T>> {
        // Completions are then handled only when they are asked for, without interrupting the thread. It takes Linux 6.1.
        let deferred = IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(depth);
        let ring = deferred.or_else(|_| IoUring::new(depth))?;
        let mut probe = io_uring::Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        if !probe.is_supported(opcode::Read::CODE) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        Ok(Ring { ring, reads: Slab::new(), spare: Vec::new(), depth: depth as usize })
    }

    pub fn in_flight(&self) -> usize {
        self.reads.len()
    }

    pub fn has_room(&self) -> bool {
        self.reads.len() < self.depth
    }

    /// Queues a read of `span`, widened to multiples of `alignment`. The file must stay open until the result comes,
    /// and the ring must have room.
    pub fn push(&mut self, file: BorrowedFd, span: Range<u64>, alignment: u64, token: T) {
        assert!(self.has_room(), "a ring takes no more reads than it is deep");
        let offset = span.start - span.start % alignment;
        let len = (span.end.next_multiple_of(alignment) - offset) as usize;
        let spare = if len + PAGE <= SPARE_SIZE { self.spare.pop() } else { None };
        let mut buffer = spare.unwrap_or_else(|| vec![0; SPARE_SIZE.max(len + PAGE)]);
        // A read that lies in one page of memory is one request to the disk.
        let start = buffer.as_ptr().addr().wrapping_neg() % PAGE;
        let target = &mut buffer[start..start + len];
        let entry = opcode::Read::new(types::Fd(file.as_raw_fd()), target.as_mut_ptr(), len as u32).offset(offset);
        let wanted = start + (span.start - offset) as usize..start + (span.end - offset) as usize;
        let key = self.reads.insert(Read { buffer, start, wanted, token });
        // SAFETY: the target is the heap memory of a buffer in `reads`, which is neither touched nor freed until its
        // completion has been seen.
        let pushed = unsafe { self.ring.submission().push(&entry.build().user_data(key as u64)) };
        pushed.expect("the queue is as deep as the ring");
    }

    /// Submits what is queued, waits until `count` reads are over, and hands over all that are.
    pub fn complete(&mut self, count: usize, mut finish: impl FnMut(T, io::Result<&[u8]>)) -> io::Result<()> {
        match self.ring.submit_and_wait(count) {
            Err(error) if !matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN | libc::EBUSY)) => {
                return Err(error);
            }
            _ => {}
        }
        for completion in self.ring.completion() {
            let Read { buffer, start, wanted, token } = self.reads.remove(completion.user_data() as usize);
            let result = match usize::try_from(completion.result()) {
                Ok(read) if start + read >= wanted.end => Ok(&buffer[wanted]),
                Ok(_) => Err(io::ErrorKind::UnexpectedEof.into()),
                Err(_) => Err(io::Error::from_raw_os_error(-completion.result())),
            };
            finish(token, result);
            if buffer.len() == SPARE_SIZE {
                self.spare.push(buffer);
            }
        }
        Ok(())
    }

    /// Gives up the reads that are in flight.
    pub fn abandon(mut self) -> Vec<T> {
        self.leak_buffers()
    }

    /// The kernel may yet write to the buffers of reads that are in flight, so they can never be freed.
    fn leak_buffers(&mut self) -> Vec<T> {
        let leak = |read: Read<T>| {
            std::mem::forget(read.buffer);
            read.token
        };
        self.reads.drain().map(leak).collect()
    }
}

impl<T> Drop for Ring<T> {
    fn drop(&mut self) {
        self.leak_buffers();
    }
}
