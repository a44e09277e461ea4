fn main() -> std::process::ExitCode {
    varcast::Program::new().main()
}
