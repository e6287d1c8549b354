fn main() -> std::process::ExitCode {
    aftermatch::run()
}
