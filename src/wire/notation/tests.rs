use super::*;

fn canonical(text: &str) -> String {
    let parts = parse(text).unwrap_or_else(|error| panic!("{text}: {error}"));
    let printed: Vec<String> = parts.iter().map(Part::to_string).collect();
    let printed = printed.join("; ");
    assert_eq!(parse(&printed), Ok(parts), "{text}");
    printed
}

#[test]
fn each_kind_is_read() {
    let minute = Duration::from_secs(60);
    let rate = Rate {
        tokens: 2.5,
        per: minute,
    };
    assert_eq!(
        parse(
            "2.5/min burst 20; 1/min sliding; 2/min fixed; 3/month calendar Etc/GMT+5; 8 concurrent"
        ),
        Ok(vec![
            Part::Bucket {
                rate,
                burst: Some(20)
            },
            Part::Sliding {
                count: 1,
                per: minute
            },
            Part::Fixed {
                count: 2,
                per: minute
            },
            Part::Calendar {
                count: 3,
                unit: CalendarUnit::Month,
                zone: Some("Etc/GMT+5".into())
            },
            Part::Concurrent { count: 8 },
        ])
    );
}

#[test]
fn every_plain_rate_is_a_bucket_of_that_rate() {
    for text in [
        "10",
        "1e3",
        "1/M",
        "5/30s",
        "10_000",
        "1/month",
        "+2.5 PER second",
        " 5 / 2 hours ",
        "7/1m30s",
        "1/2.5",
        "1/500µs",
        "1/wee\u{212a}",
    ] {
        let rate = text.parse().unwrap();
        assert_eq!(parse(text), Ok(vec![Part::Bucket { rate, burst: None }]));
        canonical(text);
    }
}

#[test]
fn other_spellings_have_a_canonical_form() {
    for (text, expected) in [
        ("30k/min", "30000/minute"),
        ("1.1K/min sliding", "1100/minute sliding"),
        ("100 req/min", "100/minute"),
        ("100 Requests per Minute burst 20", "100/minute burst 20"),
        ("60r/m", "60/minute"),
        ("500 rpm", "500/minute"),
        ("2k RPM Fixed", "2000/minute fixed"),
        ("10rps BURST 1K", "10/second burst 1000"),
        ("10 sliding", "10/second sliding"),
        ("5 per hour fixed", "5/hour fixed"),
        ("1e12/1m30s sliding", "1000000000000/1m 30s sliding"),
        ("\t5 / s;8CONCURRENT ", "5/second; 8 concurrent"),
        ("1 per year calendar", "1/year calendar"),
        ("1/M calendar", "1/minute calendar"),
        (
            "9 per day calendar australia/perth",
            "9/day calendar australia/perth",
        ),
        (
            "9 rpd calendar America / Port-au-Prince",
            "9/day calendar America/Port-au-Prince",
        ),
        (
            "1/s; 1/m; 1/m fixed; 1/m sliding",
            "1/second; 1/minute; 1/minute fixed; 1/minute sliding",
        ),
    ] {
        assert_eq!(canonical(text), expected);
    }
}

#[test]
fn an_error_names_the_part_and_its_fault() {
    for (part, fault) in [
        ("", "is not a rate"),
        ("5/day slidng", "is not a rate"),
        ("5 bananas/day", "is not a rate"),
        ("0/day fixed", "is not a rate"),
        ("k", "is not a rate"),
        ("sliding", "is not a rate"),
        ("5/11years fixed", "is over 10 years"),
        ("0 concurrent", "needs a whole count"),
        ("8/s concurrent", "needs a whole count"),
        ("2.5/day sliding", "needs a whole count"),
        ("1000000000001/day fixed", "needs a whole count"),
        ("5/day burst", "needs a whole count"),
        ("5/day burst 0", "needs a whole count"),
        ("5/day fixed UTC", "has an unknown word"),
        ("5/day sliding fixed", "has an unknown word"),
        ("5/day calendar New York", "has an unknown word"),
        ("5/day calendar ../zone", "has an unknown word"),
        ("5/day fixed burst 2", "cannot have a burst"),
        ("5/day burst 2 calendar", "cannot have a burst"),
        ("5 concurrent burst 2", "cannot have a burst"),
        ("5/2h calendar", "is not for one second"),
        ("5/1500ms calendar", "is not for one second"),
    ] {
        let message = parse(&format!("1/week; {part}")).unwrap_err().to_string();
        assert!(
            message.starts_with(&format!("{part:?} {fault}")),
            "{message}"
        );
    }
}

#[test]
fn two_limits_of_one_kind_and_period_are_refused() {
    for (first, second) in [
        ("1/minute", "2/60s burst 5"),
        ("1/hour sliding", "2/60m sliding"),
        ("1/day fixed", "2/24h fixed"),
        ("1/day calendar", "2/day calendar Asia/Tokyo"),
        ("1 concurrent", "2 concurrent"),
    ] {
        let expected = NotationError::Duplicate(second.into(), first.into());
        assert_eq!(parse(&format!("{first}; {second}")), Err(expected));
    }
}

#[test]
fn the_length_and_the_number_of_parts_are_bounded() {
    assert!(parse(&format!("{:512}", "1/s")).is_ok());
    assert_eq!(
        parse(&format!("{:513}", "1/s")),
        Err(NotationError::TooLong(513))
    );

    let eight = "1/1s; 1/2s; 1/3s; 1/4s; 1/5s; 1/6s; 1/7s; 1/8s";
    assert_eq!(parse(eight).unwrap().len(), MAX_PARTS);
    assert_eq!(
        parse(&format!("{eight}; 1/9s")),
        Err(NotationError::TooMany("1/9s".into()))
    );
}
