//! `paceline map` with `--output`, `--resume` and `--overwrite`.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    thread::sleep,
    time::Duration,
};

use serde_json::json;
use tempfile::{TempDir, tempdir};

use super::{
    Finished, assert_each_number_once, column, command, demo_server, numbers, rows, run,
    wait_for_size,
};
use crate::support::{Process, Server};

/// A server, and a folder with the files `in` and `out`.
pub struct Setup {
    server: Server,
    folder: TempDir,
}

impl Setup {
    pub fn new(input: &str) -> Self {
        let setup = Self {
            server: demo_server(),
            folder: tempdir().unwrap(),
        };
        setup.write("in", input);
        setup
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn command(&self, args: &str) -> Command {
        let mut command = command(&self.server.address, &format!("map {args} --output out"));
        command.current_dir(&self.folder);
        command
    }

    pub fn map(&self, args: &str) -> Finished {
        run(&mut self.command(args), "")
    }
}

#[test]
fn existing_output_is_discarded_only_with_overwrite() {
    let setup = Setup::new("0\n");
    for existing in [
        &b"notes"[..],
        b"{\"a\": 1}",
        b"[0, false]\n",
        b"\xFF\xD8",
        b"{\"index\":0,\n{}\n",
    ] {
        setup.write("out", existing);
        setup.map("echo in").expect(2, "--overwrite");
        setup
            .map("echo in --resume")
            .expect(2, "line 1 is not a result");
        assert_eq!(fs::read(setup.path("out")).unwrap(), existing);
    }
    setup
        .map("echo out --overwrite")
        .expect(2, "is the input too");
    setup.map("echo in --overwrite").expect(0, "1 ok");
    assert_each_number_once(&setup.path("out"), 1);
}

#[test]
fn two_runs_cannot_share_an_output() {
    let setup = Setup::new("0\n1h\n");
    let _first = Process::spawn(&mut setup.command("sleep in"));
    wait_for_size(&setup.path("out"), 1);
    setup.map("sleep in --resume").expect(2, "another process");
}

#[test]
fn only_the_items_that_are_not_ok_run_again() {
    let setup = Setup::new("0\nbad\n0\nworse\n");
    setup
        .map("sleep in --resume")
        .expect(1, "2 ok, 2 failed in");
    setup
        .map("echo in --resume")
        .expect(0, "2 ok, 0 failed, 2 skipped");
    assert_eq!(
        column(&rows(&setup.read("out")), "/value"),
        json!(["0", "bad", "0", "worse"])
    );
    setup
        .map("echo in --resume")
        .expect(0, "0 ok, 0 failed, 4 skipped");
}

#[test]
fn a_changed_input_is_rejected_but_a_reencoded_one_is_accepted() {
    let setup = Setup::new("a\nb\n");
    setup.map("echo in").expect(0, "");
    let before = setup.read("out");
    for changed in ["a\nc\n", "b\na\n", "a\n", "c\na\nb\n", "ab\n", ""] {
        setup.write("in", changed);
        setup
            .map("echo in --resume")
            .expect(2, "the input has changed");
        run(&mut setup.command("echo --resume"), changed).expect(2, "the input has changed");
        assert_eq!(setup.read("out"), before);
    }
    setup.write("in", "\u{FEFF}a\r\n\r\nb");
    setup.map("echo in --resume").expect(0, "2 skipped");
}

#[test]
fn a_pipe_is_checked_as_far_as_it_was_read() {
    let setup = Setup::new("");
    let resume = |input: &str| run(&mut setup.command("echo --resume"), input);
    resume(&numbers(3)).expect(0, "3 ok");
    resume("0\n1\nx\n").expect(2, "the input has changed");
    resume("0\n1\n").expect(2, "the input has changed");
    resume(&numbers(20_000)).expect(0, "19997 ok, 0 failed, 3 skipped");
    resume(&numbers(19_999)).expect(2, "the input has changed");
    assert_each_number_once(&setup.path("out"), 20_000);
}

#[test]
fn an_output_truncated_at_any_byte_can_be_resumed() {
    let setup = Setup::new("é\n\"日\n");
    setup.map("echo in --ordered").expect(0, "");
    let whole = setup.read("out");
    for length in 0..whole.len() {
        setup.write("out", &whole.as_bytes()[..length]);
        setup.map("echo in --ordered --resume").expect(0, "");
        assert_eq!(setup.read("out"), whole, "cut at {length}");
    }
}

#[test]
fn a_run_killed_at_any_moment_can_be_resumed() {
    const ITEMS: usize = 5000;
    for source in ["in", "-"] {
        let (setup, mut random) = (Setup::new(&numbers(ITEMS)), fastrand::Rng::with_seed(1));
        let output = setup.path("out");
        for round in 0..30 {
            let mut map = setup.command(&format!("echo {source} --resume --rate 2000"));
            let mut map = Process::spawn(map.stdin(Stdio::piped()));
            _ = (map.child.stdin.as_ref().unwrap()).write_all(numbers(ITEMS).as_bytes());
            // Some kills happen while results are being written, and the rest during startup or
            // while the output is being compacted.
            if round % 3 == 1 {
                wait_for_size(&output, round * 2000);
            }
            sleep(Duration::from_micros(random.u64(..30_000)));
            map.kill();
            assert!(!map.all_stderr().contains("error"));
        }
        let mut last = setup.command(&format!("echo {source} --resume"));
        run(&mut last, numbers(ITEMS)).expect(0, "skipped");
        assert_each_number_once(&output, ITEMS);
    }
}

fn setup_from_fixture(version: u32) -> Setup {
    let fixtures = format!("tests/fixtures/resume-v{version}");
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join(fixtures);
    let fixture = |name| fs::read_to_string(fixtures.join(name)).unwrap();
    let setup = Setup::new(&fixture("input.txt"));
    setup.write("out", fixture("output.jsonl"));
    setup.write("out.resume", fixture("output.jsonl.resume"));
    setup
}

#[test]
fn every_format_is_read_and_checked_and_the_newest_is_written() {
    let newest = setup_from_fixture(2).read("out.resume");
    for version in [1, 2] {
        let setup = setup_from_fixture(version);
        let before = ["out", "out.resume"].map(|name| setup.read(name));
        for changed in ["0\n1\nx\n3\n", "0\n1\n"] {
            setup.write("in", changed);
            setup
                .map("echo in --resume")
                .expect(2, "the input has changed");
            assert_eq!(["out", "out.resume"].map(|name| setup.read(name)), before);
        }
        setup.write("in", numbers(5));
        setup
            .map("echo in --resume")
            .expect(0, "3 ok, 0 failed, 2 skipped");
        assert_each_number_once(&setup.path("out"), 5);
        assert!(setup.read("out.resume").starts_with(&newest));
        assert_eq!(fs::read_dir(&setup.folder).unwrap().count(), 3);
    }
}

#[test]
fn a_newer_or_damaged_resume_file_is_refused_and_a_missing_one_is_reported() {
    let setup = setup_from_fixture(2);
    let stored = setup.read("out.resume");
    setup.write("out.resume", stored.replace(":2}", ":3}"));
    setup.map("echo in --resume").expect(2, "newer paceline");
    setup.write("out.resume", &stored[..40]);
    setup.map("echo in --resume").expect(2, "damaged");
    fs::remove_file(setup.path("out.resume")).unwrap();
    setup
        .map("echo in --resume")
        .expect(0, "assumed to be unchanged");
}
