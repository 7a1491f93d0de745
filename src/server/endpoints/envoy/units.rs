//! Converts between rates and Envoy's limits, which are a whole number of requests per unit of
//! time.

use std::time::Duration;

use super::generated::rate_limit_response::{RateLimit, rate_limit::Unit};
use crate::bucket::Rate;

const DAY: u64 = 86_400;
const UNITS: [(Unit, u64); 7] = [
    (Unit::Second, 1),
    (Unit::Minute, 60),
    (Unit::Hour, 3600),
    (Unit::Day, DAY),
    (Unit::Week, 7 * DAY),
    (Unit::Month, 30 * DAY),
    (Unit::Year, 365 * DAY),
];

pub fn length(unit: Unit) -> Option<Duration> {
    let (_, seconds) = UNITS.iter().find(|(known, _)| *known == unit)?;
    Some(Duration::from_secs(*seconds))
}

/// Expresses a rate in the unit nearest to its period, or in a longer unit if rounding to a whole
/// number would be over 1% off.
pub fn nearest(rate: Rate) -> RateLimit {
    let period = rate.per.as_secs_f64();
    let count = |seconds: u64| rate.tokens * seconds as f64 / period;
    // Nearness is measured by ratio, so the boundary between two units is their geometric mean.
    let is_past = |pair: &&[(Unit, u64)]| period * period > (pair[0].1 * pair[1].1) as f64;
    let nearest = UNITS.windows(2).take_while(is_past).count();
    let fits = |count: f64| (count.round() - count).abs() <= count / 100.0;
    let (unit, seconds) = (UNITS[nearest..].iter().copied())
        .find(|&(_, seconds)| fits(count(seconds)))
        .unwrap_or((Unit::Year, 365 * DAY));
    RateLimit {
        requests_per_unit: (count(seconds).round() as u32).max(1),
        unit: unit.into(),
    }
}

/// Reports a window's own count, since scaling it to another unit would promise a larger burst. If
/// the window is not one unit long, the unit is unknown, and Envoy's headers then have no window.
pub fn of_window(count: u64, length: Duration) -> RateLimit {
    // The notation's average month and year are a little longer than Envoy's.
    let is_one = |&&(unit, seconds): &&(Unit, u64)| match unit {
        Unit::Month | Unit::Year => length.as_secs() / DAY == seconds / DAY,
        _ => length == Duration::from_secs(seconds),
    };
    let unit = (UNITS.iter().find(is_one)).map_or(Unit::Unknown, |&(unit, _)| unit);
    RateLimit {
        requests_per_unit: count.try_into().unwrap_or(u32::MAX),
        unit: unit.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_uses_the_nearest_unit_that_can_express_it() {
        for (rate, count, unit) in [
            ("10", 10, Unit::Second),
            ("120/minute", 120, Unit::Minute),
            ("5/30s", 10, Unit::Minute),
            ("100/2s", 50, Unit::Second),
            ("0.5", 30, Unit::Minute),
            ("2.5", 150, Unit::Minute),
            ("1/7s", 514, Unit::Hour),
            ("3/week", 3, Unit::Week),
            ("1e12", u32::MAX, Unit::Second),
            ("1/9years", 1, Unit::Year),
        ] {
            let limit = nearest(rate.parse().unwrap());
            assert_eq!(
                (limit.requests_per_unit, limit.unit()),
                (count, unit),
                "{rate}"
            );
        }
    }
}
