//! The `walnode` binary.

fn main() -> std::process::ExitCode {
    walnode::cli_main()
}
