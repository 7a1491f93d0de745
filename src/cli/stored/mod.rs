//! The commands for stored jobs: `paceline submit`, `results` and `jobs`.

mod advice;
pub mod jobs;
pub mod listing;
pub mod results;
mod show;
pub mod submit;
