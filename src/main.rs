/// It keeps freed memory for reuse and asks for huge pages, which spares the solvers most page faults.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    varcast::Program::new().main()
}
