//! The `varvekv` server.

// Index nodes are made on one thread and freed on another, which fragments the system allocator's arenas.
#[cfg(not(feature = "system-allocator"))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    varvekv::cli::main()
}
