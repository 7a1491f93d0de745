//! Rules S1 to S7, on a file. Crashes, disks and Redis are in `tests/system/stored_jobs/`.

mod access;
mod bounds;
mod reading;
mod scheduling;
mod stopping;
mod submitting;
mod support;
