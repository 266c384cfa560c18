//! The `varvekv` server.

// Index nodes are made on one thread and freed on another, which fragments the system allocator's arenas.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    varvekv::cli::main()
}
