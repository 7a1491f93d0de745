//! Rule L3 on the days when calendars are irregular, and with a clock that is set.

use std::time::Duration;

use jiff::{Timestamp, tz};

use super::{Fixture, HOUR, MINUTE, NANOSECOND, SECOND, since_epoch};
use crate::{limit::Calendar, wire::notation::CalendarUnit};

/// Checks that a window opens at exactly `start`, lasts for `hours`, and reports that length.
#[track_caller]
fn assert_window(unit_and_zone: &str, start: &str, hours: u32) {
    let (limit, length) = (format!("5/{unit_and_zone}"), hours * HOUR);
    let mut fixture = Fixture::at(start);
    let take_last_moment = |fixture: &mut Fixture| {
        assert_eq!(fixture.take(&limit, 5), Err(NANOSECOND));
        fixture.advance(NANOSECOND);
        fixture.take(&limit, 5).unwrap()
    };
    // The clock has not been read yet, so this is no step back.
    fixture.set_wall(since_epoch(start) - NANOSECOND);
    fixture.take(&limit, 1).unwrap();

    let state = take_last_moment(&mut fixture);
    let summary = state.summary(None);
    assert_eq!(
        (summary.full_after, summary.rate.unwrap().per),
        (length, length)
    );
    assert_eq!(fixture.take(&limit, 1), Err(length));
    fixture.advance(length - NANOSECOND);
    assert_eq!(fixture.sweep(), 0);
    take_last_moment(&mut fixture);
}

#[test]
fn l3_daylight_saving_makes_days_of_23_and_25_hours() {
    let day = "day calendar America/Los_Angeles";
    assert_window(day, "2026-03-07T00:00-08:00", 24);
    assert_window(day, "2026-03-08T00:00-08:00", 23);
    assert_window(day, "2026-11-01T00:00-07:00", 25);
    assert_window("day calendar Europe/Berlin", "2090-10-29T00:00+02:00", 25);
}

#[test]
fn l3_the_repeated_hour_is_a_window_of_its_own() {
    let hour = "hour calendar America/Los_Angeles";
    assert_window(hour, "2026-11-01T01:00-07:00", 1);
    assert_window(hour, "2026-11-01T01:00-08:00", 1);
}

#[test]
fn l3_a_skipped_or_repeated_midnight_starts_one_day() {
    let (santiago, havana) = (
        "day calendar America/Santiago",
        "day calendar America/Havana",
    );
    assert_window(santiago, "2024-09-07T00:00-04:00", 24);
    assert_window(santiago, "2024-09-08T01:00-03:00", 23);
    assert_window(santiago, "2024-04-06T00:00-03:00", 25);
    assert_window(havana, "2024-11-03T00:00-04:00", 25);
    // Samoa had no 30 December that year.
    assert_window("day calendar Pacific/Apia", "2011-12-29T00:00-10:00", 24);
    assert_window("day calendar Pacific/Apia", "2011-12-31T00:00+14:00", 24);
}

#[test]
fn l3_hours_and_days_follow_offsets_that_are_not_whole_hours() {
    assert_window("hour calendar Asia/Kolkata", "2026-06-01T10:00+05:30", 1);
    assert_window("hour calendar Asia/Kathmandu", "2026-06-01T10:00+05:45", 1);
    assert_window(
        "day calendar America/St_Johns",
        "2024-03-10T00:00-03:30",
        23,
    );

    let fixture = Fixture::at("2024-10-06T00:00+10:30");
    let limit = "1/day calendar Australia/Lord_Howe";
    fixture.take(limit, 1).unwrap();
    assert_eq!(fixture.take(limit, 1), Err(23 * HOUR + 30 * MINUTE));
}

#[test]
fn l3_a_week_starts_on_monday() {
    assert_window("week calendar", "2026-12-28T00:00Z", 168);
    assert_window("week calendar Europe/Berlin", "2026-03-23T00:00+01:00", 167);
}

#[test]
fn l3_months_and_years_have_their_real_lengths() {
    assert_window("day calendar", "2028-02-29T00:00Z", 24);
    assert_window("month calendar", "2028-02-01T00:00Z", 29 * 24);
    assert_window("month calendar", "2100-02-01T00:00Z", 28 * 24);
    assert_window(
        "month calendar Asia/Tokyo",
        "2026-12-01T00:00+09:00",
        31 * 24,
    );
    assert_window("year calendar", "2027-01-01T00:00Z", 365 * 24);
    assert_window(
        "year calendar Pacific/Auckland",
        "2028-01-01T00:00+13:00",
        366 * 24,
    );
}

#[test]
fn l3_days_start_with_their_date_around_every_transition_of_every_zone() {
    let [from, until] = ["2024", "2029"].map(|year| format!("{year}-01-01T00:00Z"));
    let [from, until]: [Timestamp; 2] = [from, until].map(|text| text.parse().unwrap());
    let mut checked = 0;
    for name in tz::db().available() {
        let zone = tz::db().get(name.as_str()).unwrap();
        let date = |second: u64| {
            let instant = Timestamp::from_second(second as i64).unwrap();
            zone.to_datetime(instant).date()
        };
        let times = zone.following(from).map(|it| it.timestamp());
        for time in times.take_while(|&time| time < until) {
            let calendar = Calendar::new(CalendarUnit::Day, Some(name.as_str())).unwrap();
            for second in [time.as_second() as u64 - 1, time.as_second() as u64] {
                let day = calendar.window_at(second);
                assert!(day.contains(&second), "{name} at {time}");
                assert!(date(day.start - 1) < date(day.start), "{name} at {time}");
                assert_eq!(date(day.start), date(day.end - 1), "{name} at {time}");
                assert_eq!(calendar.window_at(day.end).start, day.end);
                checked += 1;
            }
        }
    }
    assert!(checked > 1000, "only {checked} days were checked");
}

#[test]
fn l3_a_clock_that_steps_back_reopens_no_window() {
    let limit = "5/day calendar";
    for sweeps in [false, true] {
        let mut fixture = Fixture::at("2026-06-01T23:59Z");
        fixture.take(limit, 5).unwrap();
        fixture.advance(2 * MINUTE);
        match sweeps {
            true => assert_eq!(fixture.sweep(), 1),
            false => assert_eq!(fixture.remaining(limit), 5.0),
        }

        // These tokens count for 2 June, so the next midnight brings no more.
        fixture.set_wall(since_epoch("2026-06-01T23:00Z"));
        fixture.take(limit, 5).unwrap();
        assert_eq!(fixture.take(limit, 1), Err(25 * HOUR));
        fixture.advance(25 * HOUR - SECOND);
        assert_eq!(fixture.sweep(), 0);
        assert_eq!(fixture.take(limit, 1), Err(SECOND));
        fixture.advance(SECOND);
        fixture.take(limit, 5).unwrap();
    }
}

#[test]
fn l3_one_reading_from_next_year_does_not_stop_a_calendar_limit() {
    let limit = "5/minute calendar";
    let fixture = Fixture::at("2027-06-01T12:00Z");
    assert_eq!(fixture.remaining(limit), 5.0);
    fixture.set_wall(since_epoch("2026-06-01T12:00Z"));
    fixture.take(limit, 5).unwrap();
    assert_eq!(fixture.take(limit, 1), Err(MINUTE));
}

#[test]
fn l3_a_clock_that_steps_forward_ends_only_calendar_windows() {
    let limits = "5/day calendar; 5/day fixed; 5/day sliding; 5/day burst 5";
    let fixture = Fixture::at("2026-06-01T12:00Z");
    fixture.take(limits, 5).unwrap();
    fixture.set_wall(fixture.wall() + Duration::from_secs(10 * 86_400));
    let state = fixture.change(limits, super::Change::Read).state;
    let remaining = state.parts(None).unwrap().map(|(part, _)| part.remaining);
    assert_eq!(remaining.collect::<Vec<_>>(), [5.0, 0.0, 0.0, 0.0]);
}
