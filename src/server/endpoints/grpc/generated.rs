//! The server traits that build.rs generates for the `Paceline`, `StoredJobs` and `Admin` services.

include!(concat!(env!("OUT_DIR"), "/server/paceline.v1.rs"));
