use serde_json::json;

use super::{
    super::{csv::CsvOptions, record::MAX_RECORD_BYTES},
    Format, assert_reads, assert_whole, saved_forms,
};

const fn csv(delimiter: Option<u8>, has_header: bool) -> Format {
    Format::Csv(CsvOptions {
        delimiter,
        has_header,
    })
}

pub const WITH_HEADER: Format = csv(None, true);
const ROW: &str = r#"{"a":"1","b":"2"}"#;

#[test]
fn a_table_reads_the_same_however_a_spreadsheet_saves_it() {
    let rows = [
        r#"{"z":"Zoë","a b":"x, \"y\"; z"}"#,
        r#"{"z":"2","a b":""}"#,
    ];
    for template in [
        "z|a b\nZoë|Q\n2|\n",
        "\"z\"|\"a b\"\n\"Zoë\"|Q\n\"2\"|\"\"\n",
        "sep=|\nz|a b\nZoë|Q\n2|\n",
        "\"sep=|\"\nz|a b\nZoë|Q\n2|\n",
        "\n|\n z |a b\u{A0}\n\nZoë|Q\n|\n  \n2|\n||\n\n",
        "z|a b||\nZoë|Q||\n2|\n",
        "|z|a b\n|Zoë|Q\n|2|\n",
        "#TYPE Selected.Row\nz|a b\nZoë|Q\n2|\n",
        " \"z\"| \"a b\"\n \"Zoë\"| Q\n2| \n",
        "z| \"a b\"\nZoë| Q \n2| \n",
    ] {
        for delimiter in [",", ";", "\t"] {
            let text = template
                .replace('|', delimiter)
                .replace('Q', r#""x, ""y""; z""#);
            (saved_forms(&text).iter()).for_each(|form| assert_reads(WITH_HEADER, form, &rows));
        }
    }
}

#[test]
fn any_values_that_are_written_with_quotes_are_read_back() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let delimiter = random.choice([",", ";", "\t"]).unwrap();
        let (mut text, mut expected) = (format!("a{delimiter}b\r\n"), Vec::new());
        for row in 0..random.usize(1..6) {
            let characters = ['x', 'é', ',', ';', '\t', '"', '\n', '\r', ' ', '\\', '\0'];
            let value: String = (0..random.usize(..8))
                .flat_map(|_| random.choice(characters))
                .collect();
            let needs_quotes = value.contains(['"', '\n', '\r']) || value.contains(delimiter);
            let field = match needs_quotes || random.bool() {
                true => format!("\"{}\"", value.replace('"', "\"\"")),
                false => value.clone(),
            };
            text += &format!("{field}{delimiter}{row}\r\n");
            expected.push(json!({"a": value, "b": row.to_string()}).to_string());
        }
        assert_reads(
            WITH_HEADER,
            text,
            &Vec::from_iter(expected.iter().map(String::as_str)),
        );
    }
}

#[test]
fn the_delimiter_is_the_one_that_fits_the_rows_or_the_one_that_is_given() {
    let price = [r#"{"name":"tea","price, EUR":"2"}"#];
    assert_reads(WITH_HEADER, "name;price, EUR\ntea;2\n", &price);
    assert_reads(WITH_HEADER, "a,b\n1;1;1,2\n", &[r#"{"a":"1;1;1","b":"2"}"#]);
    let both = "a;b,c\n1;2,3\n";
    assert_reads(
        WITH_HEADER,
        both,
        &["refused: its separator could be a comma or a semicolon"],
    );
    assert_reads(csv(Some(b';'), true), both, &[r#"{"a":"1","b,c":"2,3"}"#]);
    assert_reads(WITH_HEADER, "sep=|\na|b\n1|2\n", &[ROW]);
    assert_reads(csv(Some(b'|'), true), "a|b\n1|2\n", &[ROW]);
    assert_reads(
        WITH_HEADER,
        "url\n/a;b\n\"/c,d\"\n",
        &[r#"{"url":"/a;b"}"#, r#"{"url":"/c,d"}"#],
    );
    assert_reads(WITH_HEADER, ",a\n0,x\n", &[r#"{"":"0","a":"x"}"#]);
    for empty in ["", "\n,,\n", "a,b", "a,b\n\n"] {
        assert_reads(WITH_HEADER, empty, &[]);
    }
}

#[test]
fn without_a_header_rows_are_arrays() {
    let rows = [
        r#"["1",""]"#,
        r#"["a","b\nc"]"#,
        "bad: line 5 has 1 field, but the first row has 2",
    ];
    assert_reads(csv(None, false), "\n1\t\na\t\"b\nc\"\nd\n", &rows);
}

#[test]
fn a_bad_row_fails_alone_and_keeps_its_place() {
    for (row, error) in [
        (&b"1"[..], "bad: line 3 has 1 field, but the header has 2"),
        (b"1,2,", "bad: line 3 has 3 fields, but the header has 2"),
        (b"\xE9,2", "bad: line 3 is not valid UTF-8"),
        (
            b"\"5\" disk,2",
            "bad: line 3 has a field that starts with a quote",
        ),
        (
            b"\"a\"b\",2",
            "bad: line 3 has a field that starts with a quote",
        ),
        (b"\xEF\xBB\xBFa,b", "bad: line 3 repeats the header"),
    ] {
        for last in ["1,2", "\"1\",2"] {
            let input = [b"a,b\r\n1,2\r\n", row, b"\r\n1,2\r\n", last.as_bytes()].concat();
            assert_reads(WITH_HEADER, input, &[ROW, error, ROW, ROW]);
        }
    }
    let odd = ["bad: line 2 has 3", "bad: line 3 has 3", ROW];
    assert_reads(WITH_HEADER, "a,b\n1,2,3\n1,2,3\n1,2\n", &odd);
    let decimals = [
        "bad: line 2 has 1",
        r#"{"a":"1,5","b":"2"}"#,
        r#"{"a":"2,5","b":"2"}"#,
    ];
    assert_reads(WITH_HEADER, "a;b\n1\n1,5;2\n2,5;2\n", &decimals);
    let unnamed = "bad: line 3 has a value in column 3";
    assert_reads(WITH_HEADER, "a,b,\n1,2,\n1,2,3\n", &[ROW, unnamed]);
    assert_reads(
        WITH_HEADER,
        "a,b\n5\" disk, 2 \n",
        &[r#"{"a":"5\" disk","b":" 2 "}"#],
    );
}

#[test]
fn a_header_that_cannot_be_trusted_is_refused() {
    let wider = "refused: line 1 has 1 field, but the rows from line 3 on have 2: if it is a title";
    for (input, refusal) in [
        (&b"Report\n\na,b\n1,2\n"[..], wider),
        (b"Report\nof today\na;b\n1;2\n3;4\nThe end\n", wider),
        (
            b"Report, March\na;b;c\n1;2;3\n",
            "refused: line 1 has 1 field, but the rows from line 2 on have 3",
        ),
        (
            b"By,me\nOn,Monday\n\na,b,c\n1,2,3\n",
            "refused: line 1 has 2 fields, but the rows from line 4",
        ),
        (
            b"Sales, March\nid;price\n1;1,5\n2;2,5\n",
            "refused: line 1 has 1 field, but the rows from line 2",
        ),
        (
            b"a,b\n1,2,\n3,4,\n",
            "refused: the rows from line 2 on end with a separator",
        ),
        (b"{\"a\":1}\n{\"a\":2}\n", "refused: line 1 looks like JSON"),
        (b"./a\0./b\0", "refused: line 1 contains a NUL"),
        (
            b"Report,,\n,,\na,b,c\n1,2,3\n",
            "refused: line 1 has no name for column 2, which line 3",
        ),
        (b"a, a \n1,2\n", "refused: line 1 names two columns \"a\""),
        (b"\nn\xE9,b\n1,2\n", "refused: line 2 is not valid UTF-8"),
        (
            b"a,\"b\n1,2\n",
            "refused: line 1 has a field that starts with a quote",
        ),
    ] {
        assert_whole(WITH_HEADER, input, &[refusal]);
    }
    assert_reads(
        WITH_HEADER,
        "Report\na;b\n1;2\n",
        &["refused: line 1 has 1 field"],
    );
}

#[test]
fn a_header_that_may_be_something_else_gets_a_warning() {
    let warning = |concern| format!("warning: line 1 is taken as the header, but {concern}");
    assert_whole(
        WITH_HEADER,
        "x,30\ny,5",
        &[r#"{"x":"y","30":"5"}"#, &warning("looks like data")],
    );
    assert_whole(
        WITH_HEADER,
        "a|b\n1|2",
        &[r#"{"a|b":"1|2"}"#, &warning("has one column")],
    );
    let titled = [r#"{"T":"a"}"#, r#"{"T":"1"}"#, &warning("may be a title")];
    assert_whole(WITH_HEADER, "T\n\na\n1\n", &titled);
}

#[test]
fn a_quote_that_stays_open_does_not_fill_the_memory() {
    let input = format!(
        "a,b\n1,2\n1,\"{}",
        "1,2\n".repeat(MAX_RECORD_BYTES / 4 + 20_000)
    );
    assert_whole(
        WITH_HEADER,
        input,
        &[ROW, "refused: the row on line 3 is over"],
    );
}

#[test]
fn a_first_row_that_other_rows_agree_with_is_kept_as_the_header_with_a_warning() {
    let title = "warning: line 1 is taken as the header, but may be a title";
    let read = [ROW, "bad: line 3 has 3", "bad: line 4 has 3", title];
    assert_whole(WITH_HEADER, "a,b\n1,2\n1,2,3\n1,2,3\n", &read);
    assert_whole(WITH_HEADER, "a,b\n\n1,2\n1,2\n", &[ROW, ROW, title]);
    assert_whole(WITH_HEADER, ",T\na,b\n", &[r#"{"":"a","T":"b"}"#, title]);
}

#[test]
fn no_line_inside_a_broken_quoted_field_becomes_a_row() {
    for rest in [
        "1,\"open\n1,2\n",
        "1,\"open\n1,2\n\"1\",2\n",
        "1,\"x\n1,2\nsay \"hi\"\"\n1,2\n",
    ] {
        let refusal = "refused: line 3 has a field that starts with a quote";
        assert_reads(WITH_HEADER, format!("a,b\n1,2\n{rest}"), &[ROW, refusal]);
    }
    assert_reads(
        WITH_HEADER,
        "a,b\n1,2\n1,\"cut\n",
        &[ROW, "bad: line 3 has a field"],
    );
}

#[test]
fn a_row_of_endless_separators_does_not_fill_the_memory() {
    let input = format!("a,b\n1,2\n{}\n", ",".repeat(100_000));
    assert_whole(
        WITH_HEADER,
        input,
        &[ROW, "refused: line 3 has over 65536 fields"],
    );
}
