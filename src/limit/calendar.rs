//! Where the windows of a calendar limit start and end.

use std::{ops::Range, time::Duration};

use jiff::{Timestamp, ToSpan, civil::Date, tz::TimeZone};

use crate::{fault::Quoted, wire::notation::CalendarUnit};

/// A later time is treated as this one, in the year 2500, so that no date arithmetic can overflow.
const LAST_SECOND: u64 = 16_725_225_600;

/// A unit of time in a time zone.
#[derive(Debug, Clone, PartialEq)]
pub struct Calendar {
    unit: CalendarUnit,
    zone: TimeZone,
}

impl Calendar {
    /// Zones come from a database in the binary, so that every machine has the same ones.
    pub fn new(unit: CalendarUnit, zone: Option<&str>) -> Result<Self, String> {
        let find = |name| {
            let zone = TimeZone::get(name).ok().filter(|it| !it.is_unknown());
            zone.ok_or_else(|| {
                format!(
                    "{} is not a time zone: use an IANA name, as in 1000/day calendar America/Los_Angeles",
                    Quoted(name)
                )
            })
        };
        let zone = zone.map_or(Ok(TimeZone::UTC), find)?;
        Ok(Self { unit, zone })
    }

    pub fn unit(&self) -> CalendarUnit {
        self.unit
    }

    /// Returns the zone's name as the database spells it, or `None` for UTC.
    pub fn zone_name(&self) -> Option<&str> {
        self.zone.iana_name().filter(|&name| name != "UTC")
    }

    /// Returns the usual length of a window.
    pub fn period(&self) -> Duration {
        self.unit.usual_length()
    }

    /// Returns the length of the shortest window, as in February or when summer time starts.
    pub fn shortest_period(&self) -> Duration {
        let days = match self.unit {
            CalendarUnit::Second | CalendarUnit::Minute | CalendarUnit::Hour => {
                return self.period();
            }
            CalendarUnit::Day => 1,
            CalendarUnit::Week => 7,
            CalendarUnit::Month => 28,
            CalendarUnit::Year => 365,
        };
        Duration::from_hours(days * 24 - 1)
    }

    /// Returns the window that contains a second. All three are counted from the Unix epoch.
    pub fn window_at(&self, second: u64) -> Range<u64> {
        let second = second.min(LAST_SECOND);
        let window = self.try_window_at(second as i64);
        let window = window.expect("dates up to the year 2501 are within jiff's range");
        window.start.max(0) as u64..window.end as u64
    }

    fn try_window_at(&self, second: i64) -> Result<Range<i64>, jiff::Error> {
        let instant = Timestamp::from_second(second)?;
        let today = self.zone.to_datetime(instant).date();
        let (first_day, length) = match self.unit {
            CalendarUnit::Second | CalendarUnit::Minute | CalendarUnit::Hour => {
                let length = self.period().as_secs() as i64;
                let local = second + i64::from(self.zone.to_offset(instant).seconds());
                let start = second - local.rem_euclid(length);
                return Ok(start..start + length);
            }
            CalendarUnit::Day => (today, 1.day()),
            CalendarUnit::Week => {
                let since_monday = today.weekday().to_monday_zero_offset();
                (today.checked_sub(since_monday.days())?, 1.week())
            }
            CalendarUnit::Month => (today.first_of_month(), 1.month()),
            CalendarUnit::Year => (today.first_of_year(), 1.year()),
        };
        let next = first_day.checked_add(length)?;
        let window = self.start_of(first_day)?..self.start_of(next)?;
        match window.contains(&second) {
            true => Ok(window),
            // The zone's clocks went back across midnight, and the next window has already begun.
            false => Ok(window.end..self.start_of(next.checked_add(length)?)?),
        }
    }

    /// If midnight is skipped or repeated, this is the first instant that has the date.
    fn start_of(&self, date: Date) -> Result<i64, jiff::Error> {
        Ok(self.zone.to_timestamp(date.at(0, 0, 0, 0))?.as_second())
    }
}
