use super::{Format::Json, assert_reads, assert_whole, saved_forms};

#[test]
fn lines_and_arrays_give_the_same_values_however_they_are_saved() {
    let values = [
        r#"{"a": "é ] \" \\", "n": 1.50}"#,
        "[1, [2]]",
        r#""x, y""#,
        "-1e400",
        "null",
    ];
    for text in [
        values.join("\n") + "\n",
        format!("\n{}\n \n", values.join("\n\n")),
        format!("[{}]\n", values.join(",")),
        format!(" \n[\n  {}\n]\n\n", values.join(" ,\n  ")),
        format!("[{},]", values.join(",\n")),
    ] {
        (saved_forms(&text).iter()).for_each(|form| assert_reads(Json, form, &values));
    }
    assert_reads(Json, "[{\n  \"a\": 1\n}]", &["{\n  \"a\": 1\n}"]);
    for empty in ["", " \n", "[]", "[\n]\n"] {
        assert_reads(Json, empty, &[]);
    }
}

#[test]
fn lines_that_are_arrays_are_not_split() {
    assert_reads(Json, "[1, 2]\n\n[3]\n", &["[1, 2]", "[3]"]);
    assert_reads(Json, "[1, 2]\n", &["1", "2"]);
}

#[test]
fn an_invalid_value_fails_alone() {
    let bad_line = "bad: line 1 is not valid JSON";
    assert_reads(
        Json,
        "{\"a\": 1,\n2\n{\n",
        &[bad_line, "2", "bad: line 3 is not"],
    );
    assert_reads(Json, "// note\n2\n", &[bad_line, "2"]);
    let bad = [
        "bad: element 2 on line 2 is not valid JSON",
        "bad: element 3 on line 3 is not valid UTF-8",
    ];
    assert_reads(
        Json,
        b"[1,\r\n{'a': NaN},\r\n\"\xE9\", 4]",
        &["1", bad[0], bad[1], "4"],
    );
    let deep = "[".repeat(100_000) + &"]".repeat(100_000);
    assert_whole(Json, format!("1\n{deep}"), &["1", &deep]);
}

#[test]
fn a_broken_structure_stops_the_reading() {
    let document = "refused: line 1 starts a JSON value that continues";
    for (input, expected) in [
        ("{\n \"ids\": [\n  1\n ]\n}", &[document][..]),
        (
            "```\n[{},\n{}\n]",
            &["bad: line 1", "refused: line 2 starts a JSON value"],
        ),
        (
            "[1,\n2",
            &["1", "refused: it ends before element 2 on line 2 is closed"],
        ),
        (
            "[{}",
            &["{}", "refused: it ends before the JSON array is closed"],
        ),
        (
            "[{}\n{}]",
            &[
                "{}",
                "refused: line 2 has text where a comma or ] should follow element 1",
            ],
        ),
        (
            "[1,\n,2]",
            &["1", "refused: line 2 has a comma with no element"],
        ),
        (
            "[\n{\"a\": \"b},\n{}]",
            &["refused: line 2 ends inside a JSON string"],
        ),
        (
            "[\n1\n]\n[\n2\n]",
            &["1", "refused: line 4 has text after the end"],
        ),
    ] {
        assert_reads(Json, input, expected);
    }
}

#[test]
fn no_line_of_an_indented_value_runs_even_after_valid_lines() {
    let read = ["1", "bad: line 2", "refused: line 2 starts a JSON value"];
    assert_reads(Json, "1\n{\"a\": [\n  2\n]}\n", &read);
    assert_reads(
        Json,
        "1\n{\"a\": [\n2\n 3\n",
        &["1", "bad: line 2", "2", " 3"],
    );
}
