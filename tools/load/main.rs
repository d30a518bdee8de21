fn main() -> std::process::ExitCode {
    tockd::tockd_load()
}
