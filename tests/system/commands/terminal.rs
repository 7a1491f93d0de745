//! The progress bar of `paceline map` and `results`, and the command of `paceline acquire`, in a real
//! terminal.

use std::{fs, process::Command};

use tempfile::{TempDir, tempdir};

use super::{demo_server, numbers};
use crate::support::{eventually, signal};

/// A private tmux server for one test. Its socket is in the temporary folder.
struct Terminal(TempDir);

impl Terminal {
    fn tmux(&self, arguments: &[&str]) -> String {
        let mut tmux = Command::new("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S", "socket"])
            .args(arguments);
        let output = tmux
            .current_dir(&self.0)
            .env_remove("TMUX")
            .output()
            .expect("tmux is installed");
        String::from_utf8_lossy(&output.stdout).into()
    }

    /// Runs a shell script that has the binary as `$0`, and the other arguments as `$1` and `$2`.
    fn start_script(&self, script: &str, address: &str, argument: &str) {
        let binary = env!("CARGO_BIN_EXE_paceline");
        self.tmux(&[
            "new-session",
            "-d",
            "sh",
            "-c",
            script,
            binary,
            address,
            argument,
        ]);
    }

    fn wait_for_screen(&self, parts: &[&str]) -> String {
        eventually(&parts.join(" and "), || {
            let screen = self.tmux(&["capture-pane", "-p"]);
            parts
                .iter()
                .all(|part| screen.contains(part))
                .then_some(screen)
        })
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.tmux(&["kill-session"]);
    }
}

#[test]
#[ignore = "needs tmux"]
fn the_bar_shows_progress_and_is_replaced_by_the_summary() {
    let (server, terminal) = (demo_server(), Terminal(tempdir().unwrap()));
    fs::write(
        terminal.0.path().join("in"),
        format!("0\nbad\n0\n{}", numbers(7)),
    )
    .unwrap();
    let script = r#"trap : INT; "$0" map sleep in --server "$1" --rate 1/h --capacity 3; echo "exit $?"; read _"#;
    let binary = env!("CARGO_BIN_EXE_paceline");
    terminal.tmux(&[
        "new-session",
        "-d",
        "-x",
        "80",
        "-y",
        "24",
        "sh",
        "-c",
        script,
        binary,
        &server.address,
    ]);
    terminal.wait_for_screen(&["█", " 3/10 ", " left ", "1 failed", "waiting for tokens"]);

    terminal.tmux(&["send-keys", "C-c"]);
    let screen = terminal.wait_for_screen(&["2 ok, 1 failed in", "exit 130"]);
    assert!(!screen.contains("waiting for"), "{screen}");
    assert_eq!(
        screen
            .lines()
            .filter(|line| line.starts_with(r#"{"index":"#))
            .count(),
        3,
        "{screen}"
    );
}

#[test]
#[ignore = "needs tmux"]
fn the_bar_of_results_shows_a_stored_jobs_progress() {
    let (server, terminal) = (demo_server(), Terminal(tempdir().unwrap()));
    fs::write(terminal.0.path().join("in"), "0\nbad\n".repeat(5)).unwrap();
    let script = r#"trap : INT; export PACELINE_SERVER="$1"
        "$0" submit sleep in --job j --rate 1/h --capacity 3; "$0" results j "$2"; echo "exit $?"; read _"#;
    terminal.start_script(script, &server.address, "--follow");
    terminal.wait_for_screen(&[
        "█",
        " 3/10 ",
        "1 failed",
        "waiting for tokens",
        r#""index":2"#,
    ]);

    terminal.tmux(&["send-keys", "C-c"]);
    let screen = terminal.wait_for_screen(&["2 ok, 1 failed", "exit 130"]);
    assert!(!screen.contains("waiting for tokens"), "{screen}");
}

#[test]
#[ignore = "needs tmux"]
fn the_time_left_is_unknown_until_a_followed_job_moves() {
    let (server, terminal) = (demo_server(), Terminal(tempdir().unwrap()));
    let script = r#"export PACELINE_SERVER="$1"
        seq 10 | "$0" submit echo --job j --rate 1/h --capacity 3
        until "$0" jobs | grep -q 3/10; do sleep 0.05; done; "$0" results j "$2""#;
    terminal.start_script(script, &server.address, "--follow");
    let screen = terminal.wait_for_screen(&[" 3/10 ", " left "]);
    assert!(screen.contains("0/s  ? left"), "{screen}");
}

#[test]
#[ignore = "needs tmux"]
fn a_command_under_a_lease_reads_the_terminal_and_is_not_sent_ctrl_c_again() {
    let (server, terminal) = (demo_server(), Terminal(tempdir().unwrap()));
    // `setsid` takes the command out of the terminal's reach, so any SIGINT is a forwarded one.
    let inner = r#"read word; exec setsid sh -c 'trap "exit 9" INT; trap "exit 5" TERM; echo "$0 $PPID."; while sleep 0.05; do :; done' "got-$word""#;
    let script = r#"trap : INT; "$0" acquire k --rate 1 --server "$1" -- sh -c "$2"; echo "exit $?"; read _"#;
    terminal.start_script(script, &server.address, inner);
    terminal.tmux(&["send-keys", "hello", "Enter"]);
    let screen = terminal.wait_for_screen(&["got-hello ", "."]);
    let process_id = screen
        .split_once("got-hello ")
        .unwrap()
        .1
        .split_once('.')
        .unwrap()
        .0;

    terminal.tmux(&["send-keys", "C-c"]);
    terminal.wait_for_screen(&["^C"]);
    signal(process_id.parse().unwrap(), "TERM");
    assert!(terminal.wait_for_screen(&["exit "]).contains("exit 5"));
}

#[test]
#[ignore = "needs tmux"]
fn ctrl_c_stops_a_script_whose_command_runs_under_a_lease() {
    let (server, terminal) = (demo_server(), Terminal(tempdir().unwrap()));
    let steps = r#""$0" acquire k --rate 1 --server "$1" -- sh -c 'echo started; exec sleep 60'; echo "went on""#;
    let script = r#"trap : INT; bash -c "$2" "$0" "$1"; echo "exit $?"; read _"#;
    terminal.start_script(script, &server.address, steps);
    terminal.wait_for_screen(&["started"]);
    terminal.tmux(&["send-keys", "C-c"]);
    let screen = terminal.wait_for_screen(&["exit "]);
    assert!(screen.contains("exit 130"), "{screen}");
}
