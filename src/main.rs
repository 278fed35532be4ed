fn main() -> std::process::ExitCode {
    cutover::Cutover::new().main()
}
