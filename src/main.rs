fn main() -> std::process::ExitCode {
    varcast::main()
}
