use std::fs;

use super::*;
use crate::{bucket::Limit, limiter::LimitMode};

const LIMIT: &str = "[[limits]]\nkey = 'k'\n";
const CLIENT: &str = "[[clients]]\nname = 'c'\n";
/// The digest of the token "abc".
const DIGEST: &str =
    "token_sha256 = 'BA7816BF8F01CFEA414140DE5DAE2223b00361a396177a9cb410ff61f20015ad'\n";

fn parse(text: &str) -> Result<Settings, ConfigError> {
    Settings::from_text(text, &mut Sources::default())
}

#[test]
fn numbers_are_read_however_they_are_written() {
    for fields in [
        "rate = 1_000\ncapacity = 20",
        "rate = 1e3\ncapacity = 20.0",
        "rate = '1000 per Second'\ncapacity = '20'\ndeny = false",
    ] {
        let limits = parse(&format!("{LIMIT}{fields}")).unwrap().limits;
        let expected = LimitMode::Enforce(Limit::per_second(1000.0, 20).into());
        assert_eq!(limits[0].mode, expected, "{fields}");
    }
}

#[test]
fn errors_name_the_line_the_cause_and_the_fix() {
    let twice = format!("{DIGEST}{CLIENT}{DIGEST}");
    let cases = [
        ("", " \n", "1: it is empty"),
        ("", "\n[[limits", "2: unclosed"),
        ("", "[limits]\nkey = 'k'", "1: limits cannot be this table"),
        ("", "\n[[limit]]", "2: unknown field \"limit\""),
        ("", "\n[[limits]]\nrate = 1", "2: key is missing"),
        ("", "[[limits]]\nkey = ''", "2: key has 0 bytes"),
        ("", "[[limits]]\nkey = 'a/* '", "ends with a space"),
        (LIMIT, "", "1: rate is missing"),
        (LIMIT, "rate = 'fast'", "3: rate \"fast\" is not a rate"),
        (LIMIT, "rate = -1", "3: rate \"-1\" is not a rate"),
        (LIMIT, "rate = nan", "3: rate \"nan\" is not a rate"),
        (LIMIT, "rate = 1e13", "3: rate is over"),
        (LIMIT, "rate = “1/s”", "curly quotes"),
        (LIMIT, "rate = 1\nrate = 2", "4: duplicate key"),
        (LIMIT, "rate = 1\ncapacity = 0", "4: capacity is 0"),
        (LIMIT, "rate = 1\ncapacity = 2.5", "4: capacity cannot be"),
        (LIMIT, "rate = 1\nburst = 2", "4: unknown field \"burst\""),
        (LIMIT, "inline_limits = false", "move it to the top"),
        (LIMIT, "deny = true\nrate = 1", "4: rate does not go with"),
        (LIMIT, "deny = true\nshadow = true", "4: shadow does not go"),
        (LIMIT, "deny = true\nunlimited = true", "3: unlimited and"),
        (LIMIT, "deny = 'yes'", "3: deny cannot be this string"),
        (LIMIT, "rate = 1\nmax_buckets = 0", "4: max_buckets is 0"),
        (LIMIT, "rate = 1\nmax_buckets = -1", "4: max_buckets cannot"),
        (LIMIT, "deny = true\nmax_buckets = 1", "4: max_buckets does"),
        (
            LIMIT,
            "deny = true\noverridable = true",
            "4: overridable do",
        ),
        (LIMIT, "rate = 1\ncharge_always = 1", "4: charge_always can"),
        (CLIENT, "", "2: a client has one token"),
        (CLIENT, "token = 'sec-ret'", "3: unknown field \"token\""),
        (CLIENT, "token_env = 'sec-ret'", "3: token_env is not a"),
        (CLIENT, "token_env = 'NO_SUCH_VARIABLE'", "is not set"),
        (CLIENT, "token_sha256 = 'sec-ret'", "3: token_sha256 is not"),
        (CLIENT, "token_file = 'no/such/file'", "cannot read it"),
        (CLIENT, &twice, "5: the client on line 1 has the same token"),
    ];
    for (head, rest, expected) in cases {
        let error = parse(&format!("{head}{rest}")).unwrap_err().to_string();
        assert!(error.contains(expected), "{rest:?} gave {error}");
        assert!(!error.contains("sec-ret"), "{error}");
    }
}

#[test]
fn a_rate_is_the_notation_or_an_array_of_it() {
    const SEVERAL: &str = "5/second; 1000/day calendar Asia/Tokyo; 8 concurrent";
    for (fields, expected) in [
        ("rate = '100 Req/Min SLIDING'", "100/minute sliding"),
        ("rate = '100/minute burst 20'", "100/minute burst 20"),
        ("rate = '500 rpm'\ncapacity = 20", "500/minute burst 20"),
        ("rate = ['5/s']\ncapacity = 2", "5/second burst 2"),
        ("rate = '5;1k/d calendar asia/tokyo;8 concurrent'", SEVERAL),
        (
            "rate = [5, '1k/d calendar Asia/Tokyo; 8 concurrent']",
            SEVERAL,
        ),
    ] {
        let limits = parse(&format!("{LIMIT}{fields}")).unwrap().limits;
        let expected = LimitMode::Enforce(expected.parse().unwrap());
        assert_eq!(limits[0].mode, expected, "{fields}");
    }
}

#[test]
fn an_error_in_a_rate_points_at_its_entry() {
    let nine = String::from_iter((1..=9).map(|seconds| format!("'1/{seconds}s',\n")));
    for (rest, expected) in [
        ("[]", "3: rate is missing"),
        ("[['1/s']]", "3: rate cannot be this array"),
        ("'5/s slidng'", "3: rate \"5/s slidng\" is not a rate"),
        ("[\n'1/s',\n'',\n]", "5: rate \"\" is not a rate"),
        ("[\n'1/d calendar Mars',\n'1/s']", "4: rate \"Mars\" is not"),
        ("['1/s',\n'2/s',\n'3/h']", "4: rate \"2/s\" has the same"),
        (&format!("[\n{nine}]"), "12: rate \"1/9s\" is one limit too"),
        (&format!("'{:600}'", "1/s"), "3: rate: the limits are 600"),
        ("'5/s sliding'\ncapacity = 5", "4: capacity does not go"),
        ("'8 concurrent'\ncapacity = 8", "4: capacity does not go"),
        ("'5/s burst 2'\ncapacity = 2", "4: capacity does not go"),
        ("['5/s', '9/h']\ncapacity = 2", "4: capacity does not go"),
    ] {
        let error = parse(&format!("{LIMIT}rate = {rest}\n")).unwrap_err();
        assert!(error.to_string().contains(expected), "{rest:?}: {error}");
    }
}

#[test]
fn a_concurrent_limit_that_seems_to_be_for_envoy_gets_a_warning() {
    for (fields, warns) in [
        ("key = 'edge/user=*', rate = '8 concurrent'", true),
        (
            "key = '*/user=*', rate = '1; 8 concurrent', shadow = true",
            true,
        ),
        (
            "key = 'edge/*', rate = '8 concurrent', charge_always = true",
            true,
        ),
        ("key = 'edge/user=*', rate = '8/s sliding'", false),
        ("key = 'tenant/*', rate = '8 concurrent'", false),
    ] {
        let settings = parse(&format!("limits = [{{ {fields} }}]")).unwrap();
        let warning = settings.warnings.concat();
        assert_eq!(warning.contains("skip the concurrent"), warns, "{fields}");
    }
}

#[test]
fn the_first_of_two_limits_with_the_same_key_is_kept() {
    let settings = parse(&format!("{LIMIT}deny = true\n{LIMIT}rate = 1")).unwrap();
    let modes: Vec<_> = settings
        .limits
        .iter()
        .map(|limit| limit.mode.clone())
        .collect();
    assert_eq!(modes, [LimitMode::Deny]);
    assert!(settings.warnings[0].contains("5: the limit on line 1"));
}

#[test]
fn utf16_files_with_crlf_are_read_and_watched() {
    let folder = tempfile::tempdir().unwrap();
    let save = |name, text: &str| {
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(folder.path().join(name), bytes).unwrap();
    };
    save("token", "abc\n");
    save("config", &format!("{CLIENT}token_file = 'token'\n"));
    let mut sources = Sources::default();
    let settings = Settings::load(&folder.path().join("config"), &mut sources).unwrap();
    let by_digest = parse(&format!("{CLIENT}{DIGEST}")).unwrap();
    assert_eq!(settings.clients, by_digest.clients);
    assert!(settings.warnings[0].contains("short token"));

    assert_eq!(sources.rescan(), sources);
    save("token", "abd\n");
    assert_ne!(sources.rescan(), sources);
}

#[test]
fn a_token_pasted_in_place_of_its_name_is_not_repeated() {
    const TOKEN: &str = "9f86d081884c7d659a2feaa0c55ad015";
    for field in ["token_env", "token_file", "token_sha256"] {
        let error = parse(&format!("{CLIENT}{field} = '{TOKEN}'")).unwrap_err();
        let error = error.to_string();
        assert!(
            error.contains(&format!("3: {field}")) && !error.contains(TOKEN),
            "{error}"
        );
    }
}
