//! An item's fields as arguments, ids, keys and costs.

use serde_json::json;

use super::{column, command, demo_server, run, run_command};

#[test]
fn fields_become_arguments_and_ids_and_stay_text() {
    let table = "url,first name\n/a,\"$(exit) {1} {.url}\"\n/b,\"two\nlines\"\n";
    let mut printf = run_command(
        "--csv --id url",
        &["printf", "%s|%s", "{.first name}", "{1}"],
    );
    let rows = run(&mut printf, table).expect(0, "").rows();
    assert_eq!(
        column(&rows, "/value"),
        json!(["$(exit) {1} {.url}|/a", "two\nlines|/b"])
    );
    assert_eq!(column(&rows, "/id"), json!(["/a", "/b"]));
    for (flags, input) in [
        ("--csv --no-header --id 2", "x,7"),
        ("--json --id a.b", r#"{"a": {"b": 7}}"#),
        ("--json --id {.a}", r#"[{"a": "7"}]"#),
    ] {
        assert_eq!(
            run(&mut run_command(flags, &["true"]), input).rows()[0]["id"],
            "7"
        );
    }
}

#[test]
fn a_missing_field_fails_its_item_and_lists_the_others() {
    let lines = [
        r#"{"id": "ok", "team": "a", "cost": 1, "url": "/"}"#,
        r#"{"ID": "b"}"#,
        r#"{"id": null}"#,
        r#"{"id": "d", "cost": 1}"#,
        r#"{"id": "e", "team": "a", "cost": "1,200"}"#,
        r#"{"id": "f", "team": "a", "cost": 1}"#,
    ];
    let flags = "--json --id id --local --key t/{.team}={.cost} --rate 1000";
    let finished = run(
        &mut run_command(flags, &["echo", "{.url}"]),
        lines.join("\n"),
    );
    let rows = finished.expect(1, "1 ok, 5 failed").rows();
    assert_eq!(
        column(&rows, "/id"),
        json!(["ok", null, null, "d", "e", "f"])
    );
    for (row, message) in rows[1..].iter().zip([
        r#"line 2: --id names "id", but the item has only the fields "ID""#,
        "that field is empty",
        r#"line 4: --key has {.team}, but the item has only the fields "id", "cost""#,
        r#""1,200" is not a whole number"#,
        r#""id", "team", "cost": correct one of them, or add --no-placeholders"#,
    ]) {
        assert!(
            row["error"]["message"].as_str().unwrap().contains(message),
            "{row}"
        );
    }
}

#[test]
fn fields_give_keys_and_costs_and_each_key_has_its_best_limit() {
    let server = demo_server();
    let call = |args: &str, input| run(&mut command(&server.address, args), input);
    let limits =
        "--limit t/*=1/day\tburst\t100 --limit t/big=1/day\tburst\t900 --rate 1/day --capacity 50";
    let keys = "--key t/{.team}={.cost} --key u={.team}=2 --key all";
    let table = "team,cost\na,30\nbig,500\na,1\n{.cost}=9,4\n";
    call(&format!("map echo --csv {keys} {limits}"), table).expect(0, "4 ok");
    let read = "try all --tokens 0 --key t/a=0 --key t/big=0 --key t/{.cost}=9=0 --key u=a=0";
    assert_eq!(
        call(&format!("{read} {limits}"), "")
            .stdout
            .replace(" left", ""),
        "allowed: \"all\" 46 of 50, \"t/a\" 69 of 100, \"t/big\" 400 of 900, \"t/{.cost}=9\" 96 of 100, \"u=a\" 46 of 50\n"
    );
    call(
        "map echo --csv --key t/{.team} --limit t/{.team}=1000",
        table,
    )
    .expect(0, "4 ok");
    for pattern in ["u/*", "t", "tt/a", "t/*/y"] {
        call(
            &format!("map echo --csv --key t/{{.team}}/x --limit {pattern}=5"),
            table,
        )
        .expect(2, "matches no key");
    }
}

#[test]
fn a_key_whose_braces_are_literal_is_used_with_a_warning() {
    let server = demo_server();
    let call = |args: &str| run(&mut command(&server.address, args), r#"{"a": 1}"#);
    let limit = "--rate 1/day --capacity 5";
    for (format, key) in [
        ("", "one/{}"),
        (" --json", "two/{}"),
        ("", "three/{.a}"),
        (" --json", "four/{a}"),
    ] {
        call(&format!("map echo{format} --key {key} {limit}")).expect(0, "taken literally");
        let read = call(&format!("try {key} --tokens 0 {limit}"));
        assert_eq!(read.stdout, "allowed: 4 of 5 left\n");
    }
}

#[test]
fn likely_mistakes_are_explained_in_terms_of_flags() {
    let call = |flags, argument, input| run(&mut run_command(flags, &["echo", argument]), input);
    assert_eq!(
        call("", "{.a}", "x").expect(0, "--csv").rows()[0]["value"],
        "{.a}"
    );
    assert!(!call("", "{{.Id}}", "x").stderr.contains("warning"));
    let unlimited = call("--json --local --key t/{.a}", "x", r#"{"a": 1}"#).expect(1, "");
    assert!(unlimited.stdout.contains("--limit"), "{}", unlimited.stdout);
    let half = call("--json", "{.a}", r#"{"a": "\ud83d"}"#).expect(1, "");
    assert!(half.stdout.contains("not valid Unicode"), "{}", half.stdout);
}
