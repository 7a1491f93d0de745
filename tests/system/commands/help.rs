//! `--help` and `paceline completions`.

use super::run;
use crate::support::paceline;

#[test]
fn help_has_examples_and_hides_the_token() {
    for name in [
        "run",
        "try",
        "acquire",
        "worker",
        "map",
        "submit",
        "results",
        "jobs",
        "completions",
    ] {
        let help = run(
            paceline()
                .args([name, "--help"])
                .env("PACELINE_TOKEN", "s3cret"),
            "",
        );
        assert!(help.stdout.contains("Examples:") && !help.stdout.contains("s3cret"));
    }
}

#[test]
fn completions_include_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = run(paceline().args(["completions", shell]), "").expect(0, "");
        assert!(script.stdout.contains("task-timeout"));
    }
}
