//! The settings that a `Job` collects and passes to each `Map` that it starts.

use std::{fmt, time::Duration};

use crate::{client::Client, proto};

#[derive(Clone)]
pub struct JobSettings {
    pub client: Client,
    pub spec: proto::JobSpec,
    pub reconnect_for: Duration,
}

/// Prints the settings under the name that users know them by.
impl fmt::Debug for JobSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let without_token = proto::JobSpec {
            pairing_token: Vec::new(),
            ..self.spec.clone()
        };
        f.debug_struct("Job")
            .field("spec", &without_token)
            .finish_non_exhaustive()
    }
}
