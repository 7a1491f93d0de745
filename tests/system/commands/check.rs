//! The tables and the warnings that `paceline check` prints.

use std::fs;

use super::run;
use crate::support::paceline;

/// Checks a file that denies each of these keys, and returns the lines printed.
fn check(keys: &[&str], flags: &[&str]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("paceline.toml");
    let limit = |key| format!("[[limits]]\nkey = '{key}'\ndeny = true\n");
    fs::write(&path, String::from_iter(keys.iter().map(limit))).unwrap();
    let finished = run(paceline().arg("check").arg(path).args(flags), "").expect(0, "");
    finished.stdout.lines().map(String::from).collect()
}

#[test]
fn cjk_and_emoji_patterns_are_aligned() {
    let patterns = ["利用者/東京都/*", "🦀/*", "user/*"];
    assert_eq!(
        check(&patterns, &[])[..5],
        [
            "KEY              LIMIT",
            "利用者/東京都/*  deny",
            "🦀/*             deny",
            "user/*           deny",
            "(any other)      the caller's inline limit",
        ]
    );
    assert_eq!(
        check(&patterns, &["--key", "🦀/蟹", "--key", "user/a"]),
        [
            "KEY     MATCHES  LIMIT",
            "🦀/蟹   🦀/*     deny",
            "user/a  user/*   deny",
        ]
    );
}

#[test]
fn a_key_that_is_not_escaped_for_envoy_gets_a_warning_with_the_escaped_key() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("paceline.toml");
    let config = format!(
        "limits = [{{ key = 'rl/user=*', rate = 1 }},\n{{ key = 'rl/PATH=/productpage', rate = 1 }}]
         clients = [{{ name = 'c', token_sha256 = '{}', keys = ['rl/PATH=/*'] }}]",
        "0".repeat(64)
    );
    fs::write(&path, config).unwrap();
    let flags = ["--key", "rl/type=text/html"];
    let finished = run(paceline().arg("check").arg(path).args(flags), "").expect(0, "toml:2: ");
    let suggestions = (finished.stderr.lines()).map(|line| line.rsplit(' ').next().unwrap());
    assert_eq!(
        Vec::from_iter(suggestions),
        [
            r#""rl/PATH=%2Fproductpage""#,
            r#""rl/PATH=%2F*""#,
            r#""rl/type=text%2Fhtml""#
        ]
    );
}

#[test]
fn each_kind_of_limit_is_printed_and_envoy_is_said_to_skip_slots() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("paceline.toml");
    let config = "limits = [
        { key = 'a', rate = '100/min burst 20' },
        { key = 'b', rate = '30k/min sliding', shadow = true },
        { key = 'c', rate = ['5k/h fixed', '9/d calendar asia/tokyo'], overridable = true },
        { key = 'rl/d=*', rate = '5 rps; 8 concurrent' }]";
    fs::write(&path, config).unwrap();
    let warning = "toml:5: \"rl/d=*\" seems to be for Envoy";
    let finished = run(paceline().arg("check").arg(path), "").expect(0, warning);
    assert_eq!(
        Vec::from_iter(finished.stdout.lines().skip(1).take(4)),
        [
            "a            100/minute, capacity 20",
            "b            30000/minute sliding, shadow",
            "c            5000/hour fixed; 9/day calendar Asia/Tokyo, overridable",
            "rl/d=*       5/second; 8 concurrent",
        ]
    );
}

#[test]
fn a_long_pattern_widens_its_column_to_at_most_60() {
    let long = "x".repeat(70);
    let lines = check(&[&long, "k"], &[]);
    assert_eq!(lines[1], format!("{long}  deny"));
    assert_eq!(lines[2], format!("{:60}  deny", "k"));
}

#[test]
fn only_keys_with_control_characters_are_escaped() {
    assert_eq!(
        check(&["*"], &["--key", r"a\b", "--key", "a\tb"]),
        [
            "KEY     MATCHES  LIMIT",
            r"a\b     *        deny",
            r#""a\tb"  *        deny"#,
        ]
    );
}
