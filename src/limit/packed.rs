//! Splits a key's state into a part that many keys can share and a part of its own, which saves
//! memory in a store with millions of keys.

use smallvec::SmallVec;

use super::{
    KeyState, Limits, Moment, Part,
    calendar_window::CalendarWindow,
    combined::Combined,
    fixed_window::FixedWindow,
    sliding_window::{Log, SlidingWindow},
    usage::Usage,
};
use crate::bucket::{Bucket, PackedBalance, Time};

/// The shared part: the limits and the end of the pause.
#[derive(Clone, PartialEq)]
pub struct Setting {
    pub limits: Limits,
    paused_until: Time,
}

/// The unshared part, in 24 bytes. A lone bucket, fixed window or calendar window needs no more.
pub enum Level {
    Bucket(PackedBalance),
    Fixed { used: u64, ends: Time },
    Calendar { used: u64, start: u64, seconds: u32 },
    Sliding(Box<Log>),
    Combined(Box<Combined>),
}

const _: () = assert!(size_of::<Level>() == 24);

#[cfg(test)]
impl Level {
    /// Returns the bytes of a lone sliding window's log.
    pub fn log_bytes(&self) -> usize {
        match self {
            Self::Sliding(log) => log.allocated_bytes(),
            _ => 0,
        }
    }
}

impl KeyState {
    /// The state must be advanced before it is used.
    #[inline(always)]
    pub fn from_parts(setting: &Setting, level: &Level) -> Self {
        match (&setting.limits, level) {
            (Limits::Bucket(limit), Level::Bucket(balance)) => {
                Self::Bucket(Bucket::unpack(*limit, balance, setting.paused_until))
            }
            (_, Level::Combined(combined)) => Self::Combined(combined.clone()),
            _ => Self::Combined(unpack_window(setting, level)),
        }
    }

    /// Returns the shared part. An expired pause is dropped, so that the part can be shared again.
    pub fn setting(&self) -> Setting {
        let paused_until = match self {
            _ if !self.is_paused() => Time::ZERO,
            Self::Bucket(bucket) => bucket.as_of() + bucket.pause_left(),
            Self::Combined(combined) => combined.paused_until,
        };
        let limits = self.limits();
        Setting {
            limits,
            paused_until,
        }
    }

    #[inline(always)]
    pub fn level(&self) -> Level {
        match self {
            Self::Bucket(bucket) => Level::Bucket(bucket.pack()),
            Self::Combined(combined) => pack_combined(combined),
        }
    }

    /// Like assigning [`Self::level`], but reuses a sliding window's allocation.
    #[inline(always)]
    pub fn write_level(&self, level: &mut Level) {
        if let (Self::Combined(combined), Level::Sliding(log)) = (self, &mut *level)
            && let [Usage::Sliding(sliding)] = &combined.usages[..]
        {
            return log.copy_from(&sliding.log);
        }
        *level = self.level();
    }
}

fn pack_combined(combined: &Combined) -> Level {
    match &combined.usages[..] {
        [Usage::Fixed(fixed)] => Level::Fixed {
            used: fixed.used,
            ends: fixed.ends,
        },
        [Usage::Calendar(window)] => Level::Calendar {
            used: window.used,
            start: window.span.start,
            seconds: (window.span.end - window.span.start) as u32,
        },
        [Usage::Sliding(sliding)] => Level::Sliding(Box::new(sliding.log.clone())),
        _ => Level::Combined(Box::new(combined.clone())),
    }
}

fn unpack_window(setting: &Setting, level: &Level) -> Box<Combined> {
    let Limits::List(list) = &setting.limits else {
        unreachable!("a level is stored with the setting of the same state")
    };
    let usage = match (list.first(), level) {
        (&Part::Fixed(window), &Level::Fixed { used, ends }) => {
            Usage::Fixed(FixedWindow { window, used, ends })
        }
        (
            Part::Calendar(count, calendar),
            &Level::Calendar {
                used,
                start,
                seconds,
            },
        ) => Usage::Calendar(CalendarWindow {
            count: *count,
            calendar: calendar.clone(),
            used,
            span: start..start + u64::from(seconds),
        }),
        (&Part::Sliding(window), Level::Sliding(log)) => Usage::Sliding(SlidingWindow {
            window,
            log: (**log).clone(),
        }),
        _ => unreachable!("a level is stored with the setting of the same state"),
    };
    Box::new(Combined {
        limits: setting.limits.clone(),
        usages: SmallVec::from_buf([usage]),
        now: Moment::default(),
        paused_until: setting.paused_until,
    })
}
