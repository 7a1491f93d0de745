//! `--resume` after the input has been edited.

use serde_json::json;

use super::{column, resume::Setup, rows};

#[test]
fn corrected_and_appended_items_run_and_the_others_are_kept() {
    let setup = Setup::new("");
    setup.write("in", b"0\nbad\n\xB50\n0.0\nworse\n");
    setup.map("sleep in").expect(2, "2 ok, 3 failed");
    setup.write("in", "0\n0.00\n0ms\n0.0\nworse\n0s\n");
    setup
        .map("sleep in --resume")
        .expect(1, "3 ok, 1 failed, 2 skipped");
    // The corrected items have succeeded, so now they must stay as they are.
    setup.write("in", "0\nbad\n0ms\n0.0\nworse\n0s\n");
    setup.map("sleep in --resume").expect(2, "line 2 of");
    setup.write("in", "0\n0.00\n0ms\n0.0\n0.000\n0s\n");
    setup
        .map("sleep in --resume")
        .expect(0, "1 ok, 0 failed, 5 skipped");
    assert_eq!(
        column(&rows(&setup.read("out")), "/value"),
        json!(["0", "0.00", "0ms", "0.0", "0.000", "0s"])
    );
}

#[test]
fn a_moved_item_is_refused_by_its_line_with_the_choices() {
    let setup = Setup::new("0\n\nbad\n0.0\n0s\n");
    setup.map("sleep in").expect(1, "3 ok");
    setup.write("in", "0\n\n0.0\n0s\n");
    let refused = setup.map("sleep in --resume").expect(2, "line 4 of \"in\"");
    for choice in [
        "restore it",
        "--overwrite",
        "another --output",
        "out.resume",
    ] {
        assert!(refused.stderr.contains(choice), "{}", refused.stderr);
    }
    assert_eq!(rows(&setup.read("out")).len(), 4);
}

#[test]
fn a_table_or_an_array_can_be_corrected_and_saved_in_another_way() {
    let corrected_table = "\u{FEFF}a;b\r\n1;2\r\n3;4\r\né;6\r\n\"7\r\n\";8\r\n";
    let indented_array = "[\r\n  {\r\n    \"a\": \"x y\"\r\n  },\r\n  3,\r\n  4, 5\r\n]";
    for (format, first, second) in [
        (
            "--csv",
            &b"a,b\n1,2\n\"3\"x,4\n\xE9,6\n\"7\n\",8\n"[..],
            corrected_table,
        ),
        ("--json", br#"[{"a":"x y"},three,{4},5]"#, indented_array),
    ] {
        let setup = Setup::new("");
        setup.write("in", first);
        setup
            .map(&format!("echo in {format}"))
            .expect(2, "2 ok, 2 failed");
        setup.write("in", second);
        (setup.map(&format!("echo in {format} --resume"))).expect(0, "2 ok, 0 failed, 2 skipped");
    }
}

#[test]
fn an_input_that_is_refused_at_its_start_does_not_overwrite_the_output() {
    let setup = Setup::new("a,a\n1,2\n");
    setup.map("echo in").expect(0, "2 ok");
    setup
        .map("echo in --csv --overwrite")
        .expect(2, "two columns");
    setup.map("echo in --resume").expect(0, "2 skipped");
}
