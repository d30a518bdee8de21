fn main() -> std::process::ExitCode {
    tockd::tockd()
}
