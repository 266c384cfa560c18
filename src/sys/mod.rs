//! The system calls and processor hints that the standard library lacks. All of the crate's `unsafe` is here.
#![allow(unsafe_code)]

pub mod lua;
mod ring;

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

pub use self::ring::Ring;

fn check(status: libc::c_int) -> io::Result<()> {
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Reads what the page cache holds of the range.
pub fn read_without_waiting(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let target = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    // SAFETY: `target` describes `buffer`, which is borrowed exclusively for the call.
    let read = unsafe { libc::preadv2(file.as_raw_fd(), &target, 1, offset as libc::off_t, libc::RWF_NOWAIT) };
    usize::try_from(read).map_err(|_| io::Error::last_os_error())
}

pub fn allocate(file: &File, size: u64) -> io::Result<()> {
    loop {
        // SAFETY: the call takes no pointers.
        match unsafe { libc::posix_fallocate(file.as_raw_fd(), 0, size as libc::off_t) } {
            0 => return Ok(()),
            libc::EINTR => {}
            // The file system cannot set space aside, so a full disk shows only when a write fails.
            libc::EOPNOTSUPP | libc::EINVAL => return file.set_len(size),
            code => return Err(io::Error::from_raw_os_error(code)),
        }
    }
}

pub fn advise(file: &File, advice: libc::c_int, offset: u64, len: u64) {
    // SAFETY: the call takes no pointers. It is a hint, so its result does not matter.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), offset as libc::off_t, len as libc::off_t, advice) };
}

pub fn map(file: &File, len: usize) -> io::Result<memmap2::Mmap> {
    // SAFETY: the directory lock keeps other servers away. This process only appends to a mapped file, reads only
    // what it has finished writing, and neither cuts into nor reuses that part while a mapping exists.
    unsafe { memmap2::MmapOptions::new().len(len).map(file) }
}

/// The bytes free for an ordinary user, and the bytes in all.
#[allow(clippy::useless_conversion, reason = "the fields are narrower on 32-bit systems")]
pub fn file_system_space(path: &Path) -> io::Result<(u64, u64)> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    let mut stats = MaybeUninit::<libc::statvfs>::uninit();
    // SAFETY: `path` ends in NUL, and a call that succeeds has filled `stats`.
    let stats = unsafe {
        check(libc::statvfs(path.as_ptr(), stats.as_mut_ptr()))?;
        stats.assume_init()
    };
    let unit = u64::from(stats.f_frsize);
    Ok((u64::from(stats.f_bavail).saturating_mul(unit), u64::from(stats.f_blocks).saturating_mul(unit)))
}

/// Raises the limit on open files as far as is allowed, and returns it.
pub fn raise_open_file_limit() -> io::Result<usize> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is valid for writing.
    check(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) })?;
    let raised = libc::rlimit { rlim_cur: limit.rlim_max.min(1 << 20).max(limit.rlim_cur), ..limit };
    // SAFETY: `raised` is valid for reading.
    let allowed = check(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) }).is_ok();
    Ok(if allowed { raised.rlim_cur } else { limit.rlim_cur } as usize)
}

/// Gives the calling thread about a third of the usual share of a busy core.
pub fn lower_thread_priority() {
    // SAFETY: the call takes no pointers. On Linux it changes only this thread, and a failure changes nothing.
    unsafe { libc::nice(5) };
}

pub fn ignore_signal(signal: libc::c_int) {
    // SAFETY: ignoring a signal installs no handler.
    unsafe { libc::signal(signal, libc::SIG_IGN) };
}

/// Splits the process in two, and returns true if this is the child. That has a session of its own and no terminal, and
/// its standard streams are `/dev/null`. No thread may have been started yet.
pub fn fork_daemon() -> io::Result<bool> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    // SAFETY: with one thread, no lock is held that the child could never release.
    match unsafe { libc::fork() } {
        ..0 => Err(io::Error::last_os_error()),
        0 => {
            // SAFETY: the calls take no pointers, and the standard streams stay open.
            unsafe {
                libc::setsid();
                for stream in 0..3 {
                    libc::dup2(null.as_raw_fd(), stream);
                }
            }
            Ok(true)
        }
        1.. => Ok(false),
    }
}

pub fn open_syslog(name: &str, facility: libc::c_int) {
    let name = CString::new(name).unwrap_or_default();
    // SAFETY: the C library keeps the pointer, so the string is never freed.
    unsafe { libc::openlog(name.into_raw(), libc::LOG_PID | libc::LOG_NDELAY, facility) };
}

pub fn syslog(priority: libc::c_int, message: &str) {
    let message = CString::new(message).unwrap_or_default();
    // SAFETY: the format takes one string, and `message` ends in NUL.
    unsafe { libc::syslog(priority, c"%s".as_ptr(), message.as_ptr()) };
}

/// Whether the peer has closed its side, even if some of what it sent has not been read.
pub fn is_hung_up(socket: BorrowedFd) -> bool {
    let mut asked = libc::pollfd { fd: socket.as_raw_fd(), events: libc::POLLRDHUP, revents: 0 };
    // SAFETY: `asked` is one `pollfd`, and valid for writing.
    unsafe { libc::poll(&mut asked, 1, 0) > 0 }
}

/// Trades a little speed for memory: the allocator gives freed pages back within milliseconds, not after a second, and
/// the process takes no huge pages, each of which one small allocation can keep.
pub fn keep_memory_tight() {
    /// `mi_option_purge_delay`, which the bindings do not name.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    // SAFETY: neither call takes a pointer, and both only change a policy.
    unsafe {
        libmimalloc_sys::mi_option_set(PURGE_DELAY, 5);
        libc::prctl(
            libc::PR_SET_THP_DISABLE,
            1 as libc::c_ulong,
            0 as libc::c_ulong,
            0 as libc::c_ulong,
            0 as libc::c_ulong,
        );
    }
}

/// Gives the allocator's free pages back to the operating system. By itself the allocator does so only while it frees
/// other pages, which an idle server, or one that serves small requests, never does.
pub fn purge_freed_memory() {
    // SAFETY: it takes no pointer, and touches only memory that has been freed.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// The user and the system time of all threads.
pub fn cpu_times() -> (Duration, Duration) {
    // SAFETY: `rusage` is plain numbers, for which zero is valid, and it is valid for writing.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage
    };
    let duration = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    (duration(usage.ru_utime), duration(usage.ru_stime))
}

/// Asks the processor to start loading the cache line that holds `value`.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads and writes nothing that the program can observe.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) value, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = value;
}

/// Prefetches the first `limit` bytes.
#[inline(always)]
pub fn prefetch_bytes(bytes: &[u8], limit: usize) {
    let bytes = &bytes[..bytes.len().min(limit)];
    let mut at = 0;
    while let Some(byte) = bytes.get(at) {
        prefetch(byte);
        at += 64;
    }
    if let Some(last) = bytes.last() {
        prefetch(last);
    }
}

/// Prefetches the start of each page's worth of `bytes`. The hardware prefetcher cannot run ahead into a page whose
/// address has yet to be translated.
#[inline]
pub fn prefetch_pages(bytes: &[u8]) {
    for page in bytes.chunks(4096).skip(1).take(16) {
        prefetch_bytes(page, 256);
    }
}

/// Syncs a directory, unless its file system has no such call, as some network and FUSE ones have not.
pub fn sync_dir(path: &Path) -> io::Result<()> {
    match File::open(path)?.sync_all() {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::ENOTSUP | libc::ENOSYS)) => Ok(()),
        synced => synced,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_directory_that_cannot_be_synced_is_no_error() {
        assert!(std::fs::File::open("/proc").unwrap().sync_all().is_err());
        assert!(super::sync_dir("/proc".as_ref()).is_ok() && super::sync_dir("/proc/missing".as_ref()).is_err());
    }
}
