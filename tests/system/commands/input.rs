//! How `map` and `run` read their input.

use std::{
    io::{BufRead, BufReader, Write},
    process::Stdio,
    thread,
};

use serde_json::json;

use super::{column, command, demo_server, run, run_command};
use crate::support::{Process, eventually};

#[test]
fn utf8_and_utf16_are_read_with_any_line_ending() {
    let server = demo_server();
    let text = "\u{FEFF}a b \r\n\r\n \t\nné 日本\rlast";
    let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    for bytes in [
        Vec::from(text),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        let rows = run(&mut command(&server.address, "map echo -"), bytes)
            .expect(0, "3 ok")
            .rows();
        assert_eq!(column(&rows, "/value"), json!(["a b ", "né 日本", "last"]));
        assert_eq!(column(&rows, "/index"), json!([0, 1, 2]));
    }
    run(&mut command(&server.address, "map echo"), "").expect(0, "0 ok");
}

#[test]
fn unreadable_input_is_reported() {
    let server = demo_server();
    let map = |args, bytes: &[u8]| run(&mut command(&server.address, args), bytes);
    let latin = map("map echo", b"a\n\nn\xE9\nb\n").expect(2, "line 3 is not valid UTF-8");
    assert_eq!(column(&latin.rows(), "/ok"), json!([true, false, true]));
    map("map echo", b"a\0\0\0\n\0\0\0").expect(2, "UTF-32");
    map("map echo absent.txt", b"").expect(2, "absent.txt");
    map("map echo .", b"").expect(2, "directory");
}

#[test]
fn an_overlong_line_fails_only_its_own_item() {
    let server = demo_server();
    let input = format!(
        "a\n{}\n{}\nb",
        "x".repeat((3 << 20) + 1),
        "y".repeat(17 << 20)
    );
    let rows = run(&mut command(&server.address, "map echo"), input)
        .expect(1, "2 ok, 2 failed")
        .rows();
    assert_eq!(column(&rows, "/value"), json!(["a", null, null, "b"]));
    assert_eq!(
        rows[2]["error"]["message"],
        "line 3 is over 3145728 bytes: shorten it"
    );
}

#[test]
fn jsonl_lines_are_items() {
    let server = demo_server();
    let input = r#"{"id": "a", "payload": {"text": "x\ny"}}
        {"payload": {"data": "/w=="}, "claims": [{"key": "k", "tokens": "2", "limit": {"rate": 1, "per": "3600s", "capacity": 5}}]}
        {}
        {"paylod": {"text": "x"}}
        {} {}"#;
    let finished = run(&mut command(&server.address, "map echo --jsonl"), input);
    let rows = finished.expect(2, "line 4 is not an Item").rows();
    assert_eq!(
        rows[..3],
        [
            json!({"index": 0, "id": "a", "ok": true, "value": "x\ny", "attempts": 1}),
            json!({"index": 1, "ok": true, "value": {"data": "/w=="}, "attempts": 1}),
            json!({"index": 2, "ok": true, "value": null, "attempts": 1}),
        ]
    );
    assert_eq!(
        column(&rows[3..], "/error/kind"),
        json!(["invalid", "invalid"])
    );
    let read = run(
        &mut command(&server.address, "try k --rate 1/h --capacity 5 --tokens 0"),
        "",
    );
    assert_eq!(read.stdout, "allowed: 3 of 5 left\n");
}

#[test]
fn map_warns_of_nuls_and_run_refuses_them_unless_they_are_the_separator() {
    let (server, names) = (demo_server(), "two\nlines\0 \0a\0");
    let map = |args| run(&mut command(&server.address, args), names);
    assert_eq!(map("map echo").expect(0, "--null").rows().len(), 2);
    let refused = run(&mut run_command("", &["cat"]), names).expect(2, "--null");
    assert_eq!(refused.stdout, "");
    run(&mut run_command("", &["cat"]), "a\0b\0").expect(2, "--null");
    for finished in [
        map("map echo -0"),
        run(&mut run_command("--null", &["cat"]), names),
    ] {
        let rows = finished.expect(0, "3 ok").rows();
        assert_eq!(column(&rows, "/value"), json!(["two\nlines", " ", "a"]));
    }
}

#[test]
fn a_bad_row_fails_alone_and_a_title_fails_the_whole_input() {
    let csv = |flags, input: &[u8]| run(&mut run_command(flags, &["cat"]), input);
    let table = b"a;b\r\nZo\xEB;2\r\n3\r\n4;5\r\n";
    let rows = (csv("--csv --encoding cp1252", table).expect(2, "line 3 has 1 field")).rows();
    let values = json!([r#"{"a":"Zoë","b":"2"}"#, null, r#"{"a":"4","b":"5"}"#]);
    assert_eq!(column(&rows, "/value"), values);
    csv("--csv", table).expect(2, "line 2 is not valid UTF-8");
    assert_eq!(
        csv("--csv", b"Report,\na,b\n1,2\n")
            .expect(2, "title")
            .stdout,
        ""
    );
}

#[test]
fn flags_that_contradict_the_format_are_refused() {
    for (flags, named) in [
        ("--csv --json", "--json"),
        ("-0 --jsonl", "--jsonl"),
        ("--no-header", "--csv"),
        ("--json --no-header", "--no-header"),
        ("--json --delimiter ;", "--delimiter"),
        ("--csv --delimiter ab", "one ASCII character"),
        ("--id a", "--csv"),
        ("-0 --id a", "--id"),
        ("--encoding ebcdic", "iconv"),
    ] {
        run(&mut run_command(flags, &["cat"]), "a").expect(2, named);
    }
}

#[test]
fn every_format_yields_a_result_before_its_input_ends() {
    for (flags, start) in [
        ("", "a\n"),
        ("-0", "a\0"),
        ("--csv", "a,b\n1,2\n"),
        ("--csv", "a\n1\n"),
        ("--csv --no-header", "1;2\n"),
        ("--json", "{}\n"),
        ("--json", "[\n{}"),
    ] {
        let mut command = run_command(flags, &["cat"]);
        let mut run = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let mut input = run.child.stdin.take().unwrap();
        input.write_all(start.as_bytes()).unwrap();
        let mut output = BufReader::new(run.child.stdout.take().unwrap()).lines();
        let first = thread::spawn(move || output.next());
        eventually(start, || first.is_finished().then_some(()));
        assert!(
            first
                .join()
                .unwrap()
                .unwrap()
                .unwrap()
                .contains(r#""ok":true"#)
        );
    }
}
