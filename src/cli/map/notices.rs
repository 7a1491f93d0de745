//! Says on stderr why a job has stalled, once each time, when the cause needs the user's attention.

use std::time::Duration;

use tokio::time::Instant;

use super::progress::Bar;
use crate::{
    Reason,
    client::{Progress, Wait},
    fault::Quoted,
};

/// Shorter pauses are routine.
const LONG_PAUSE: Duration = Duration::from_secs(3);

pub struct Notices {
    server: String,
    /// The job's handler, unless its worker is this process.
    handler: Option<String>,
    /// The notice about the current outage.
    outage: Option<String>,
    /// When the current pause was first seen, and whether it has been reported.
    pause: Option<(Instant, bool)>,
    /// How many items had succeeded when the job was last reported to have no worker.
    successes_at_last_report: Option<u64>,
}

impl Notices {
    pub fn new(server: &str, handler: Option<&str>) -> Self {
        Self {
            server: server.into(),
            handler: handler.map(String::from),
            outage: None,
            pause: None,
            successes_at_last_report: None,
        }
    }

    pub fn update(&mut self, progress: &Progress, bar: &Bar) {
        let notice = (progress.waiting_for == Some(Wait::Server))
            .then(|| outage(&self.server, progress.outage_reason));
        if notice != self.outage {
            notice.as_ref().inspect(|notice| bar.warn(notice));
            self.outage = notice;
        }

        let is_paused = progress.waiting_for == Some(Wait::Pause);
        self.pause = is_paused.then(|| self.pause.unwrap_or((Instant::now(), false)));
        if let Some((since, is_reported @ false)) = &mut self.pause
            && since.elapsed() >= LONG_PAUSE
        {
            *is_reported = true;
            bar.warn("the job is paused, as after a retry-after; it continues when the pause ends");
        }

        // Only a success shows that there has been a worker since, because invalid items need none.
        if let Some(handler) = &self.handler
            && progress.waiting_for == Some(Wait::Worker)
            && self.successes_at_last_report.replace(progress.succeeded) != Some(progress.succeeded)
        {
            bar.warn(&no_worker(handler, &progress.other_handlers));
        }
    }
}

/// Says why calls are being sent again. `reason` is the server's, if it gave one.
pub fn outage(server: &str, reason: Option<Reason>) -> String {
    match reason {
        Some(reason @ Reason::StoreUnavailable) => {
            format!("the server at {server} cannot use its store ({reason}); retrying")
        }
        _ => format!("lost the server at {server}; reconnecting"),
    }
}

fn no_worker(handler: &str, others: &[String]) -> String {
    let others: Vec<_> = others.iter().map(|name| Quoted(name).to_string()).collect();
    let fix = match &others[..] {
        [] => "waiting for one to start".into(),
        _ => format!(
            "start one, or check the name (handlers with workers: {})",
            others.join(", ")
        ),
    };
    format!("no worker has the handler {}: {fix}", Quoted(handler))
}
