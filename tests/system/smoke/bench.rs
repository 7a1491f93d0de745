//! The checks and the cleanup of `paceline bench`. These tests do not measure speed.

use serde_json::Value;

use crate::support::{Process, Server, eventually, paceline};

/// Runs a command, and returns its exit code, stdout and stderr.
fn run(server: &Server, args: &str) -> (i32, String, String) {
    let mut command = paceline();
    command.env("PACELINE_SERVER", &server.address);
    let output = command.args(args.split(' ')).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|s| String::from_utf8(s).unwrap());
    (output.status.code().unwrap(), stdout, stderr)
}

#[test]
fn every_benchmark_passes_its_checks_and_refunds_its_tokens() {
    let server = Server::start(&[]);
    for (load, name, expected) in [
        (
            "decisions --duration 60 --calls 100 --keys 7",
            "decisions",
            100,
        ),
        (
            "decisions --duration 60 --calls 9 --batch 50 --keys 100 --pace 900",
            "decisions",
            450,
        ),
        (
            "map --items 500 --jobs 3 --keys 40 --workers 2",
            "attempts",
            500,
        ),
    ] {
        let (code, printed, errors) = run(&server, &format!("bench {load} --json"));
        assert_eq!(code, 0, "{errors}");
        let measurements: Value = serde_json::from_str(&printed).unwrap();
        assert_eq!(measurements[name], expected);
    }
    let (_, listed, _) = run(&server, "status --buckets --json");
    for bucket in listed.lines() {
        let bucket: Value = serde_json::from_str(bucket).unwrap();
        assert_eq!(bucket["remaining"], 1e11);
    }
    assert!(run(&server, "bench item --items 5").1.contains("p99_us"));
    let (code, printed, _) = run(&server, "bench line --duration 0.3 --waiters 5");
    assert!(code == 0 && printed.contains("percent_of_rate"));
}

#[test]
fn the_benchmarks_take_windows_and_refuse_limits_that_they_cannot_measure() {
    let server = Server::start(&[]);
    let decisions = "decisions --duration 60 --calls 20 --keys 3";
    for (load, rate, expected, message) in [
        (decisions, "1e11/hour\tsliding", 0, ""),
        (
            decisions,
            "1e9/day\tcalendar;1e6/10ms\tfixed;1e9/s\tburst\t1k",
            0,
            "",
        ),
        ("map --items 50 --keys 4", "1k/hour\tfixed", 0, ""),
        (
            "line --duration 0.3 --waiters 5",
            "20/100ms\tsliding",
            0,
            "",
        ),
        (decisions, "2/hour\tfixed", 2, "pass a higher --rate"),
        (decisions, "8\tconcurrent", 2, "take no leases"),
    ] {
        let (code, _, errors) = run(&server, &format!("bench {load} --rate {rate}"));
        assert!(
            code == expected && errors.contains(message),
            "{rate}: {errors}"
        );
    }
}

#[test]
fn a_server_that_does_not_enforce_the_limit_is_detected() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("config");
    std::fs::write(&config, "[[limits]]\nkey = '*'\nunlimited = true").unwrap();
    let server = Server::start(&["--config", config.to_str().unwrap()]);
    for (load, expected, message) in [
        ("map --items 10 --keys 2", 1, "granted 5, but lost"),
        ("line --rate 1/hour --duration 3", 2, "--prefix"),
        ("decisions", 2, "--prefix"),
    ] {
        let (code, _, errors) = run(&server, &format!("bench {load}"));
        assert!(code == expected && errors.contains(message), "{errors}");
    }
}

#[test]
fn an_interrupted_run_refunds_its_tokens() {
    let server = Server::start(&[]);
    let load = "bench decisions --duration 9m --in-flight 1 --pace 1/5m --batch 50 --keys 50";
    let mut command = paceline();
    command.env("PACELINE_SERVER", &server.address);
    let mut bench = Process::spawn(command.args(load.split(' ')));
    let buckets = || run(&server, "status --buckets --json").1.lines().count();
    eventually("the buckets", || (buckets() == 50).then_some(()));
    bench.signal("INT");
    assert_eq!(bench.wait().code(), Some(130));
    eventually("the buckets to be refunded", || {
        (buckets() == 0).then_some(())
    });
}
