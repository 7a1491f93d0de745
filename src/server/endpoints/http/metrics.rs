//! Renders `/metrics` in Prometheus's text format.
//!
//! The only labels that vary come from the configured limits, so no caller can add a series.

use std::fmt::{Display, Write};

use crate::{
    dispatch::AttemptOutcome,
    engine::Engine,
    limit::Part,
    limiter::{Activity, Verdict, WAIT_BOUNDS, WaitHistogram},
    server::{
        stored_jobs::{Monitor, StoredJobs},
        transport::alive_tasks,
    },
};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub async fn render(engine: &Engine, stored_jobs: Option<&StoredJobs>) -> String {
    let mut text = Exposition::default();
    text.family("build_info", "gauge", "Always 1.");
    text.sample("", &[("version", env!("CARGO_PKG_VERSION"))], 1);
    configured_limits(&mut text, engine);
    decisions(&mut text, engine);
    descriptors(&mut text, engine.limiter().activity());
    waits(&mut text, engine.limiter().activity().waits());

    let totals = engine.overview().totals();
    text.gauge("waiters", "Acquire calls waiting.", totals.waiters);
    if let Some(buckets) = engine.store().bucket_count() {
        text.gauge("buckets", "Buckets in memory.", buckets);
        pattern_buckets(&mut text, engine);
    }
    if let Some(leases) = engine.store().lease_count() {
        let help = "Leases that callers hold, each counted once for each of its keys.";
        text.gauge("leases", help, leases);
    }
    text.gauge("jobs", "Jobs in progress.", totals.jobs);
    text.gauge(
        "job_bytes",
        "Bytes of items and results that jobs hold.",
        totals.held_bytes,
    );
    text.gauge("workers", "Workers connected.", totals.workers);
    text.gauge("slots", "Slots of the workers connected.", totals.slots);
    text.gauge("slots_busy", "Slots in use.", totals.busy_slots);
    text.gauge(
        "oldest_task_age_seconds",
        "How long the oldest unanswered task has been with its worker.",
        totals.oldest_task_age.as_secs_f64(),
    );
    text.family("attempts_total", "counter", "Attempts that have ended.");
    for outcome in AttemptOutcome::ALL {
        let labels = [("outcome", outcome_name(outcome))];
        text.sample("", &labels, totals.attempts.get(outcome));
    }

    let reloads = |succeeded| engine.reloads().get(succeeded);
    text.outcomes("config_reloads_total", "Configuration reloads.", reloads);
    if let Some(snapshots) = engine.snapshots() {
        let saves = |succeeded| snapshots.saves().get(succeeded);
        text.outcomes("state_saves_total", "Saves of the state file.", saves);
    }
    let is_up = u8::from(engine.store().is_up());
    text.gauge("store_up", "1 while the store is reachable.", is_up);
    let errors = engine.store().failed_transactions();
    text.counter(
        "store_errors_total",
        "Store transactions that failed.",
        errors,
    );
    let help = "Calls allowed by --on-store-error allow.";
    let allowed = engine.store().failed_open_calls();
    text.counter("store_error_allowed_total", help, allowed);
    text.gauge(
        "peers",
        "Other servers that share the store.",
        engine.overview().peers(),
    );
    text.gauge(
        "runtime_tasks",
        "Tokio tasks alive in the server.",
        alive_tasks(),
    );
    if let Some(jobs) = stored_jobs {
        job_store(&mut text, jobs.monitor()).await;
    }
    text.written
}

async fn job_store(text: &mut Exposition, monitor: Monitor<'_>) {
    let (store, counts) = (monitor.store_info().await, monitor.counts());
    let help = "1 while the job store can be read and written.";
    text.gauge("job_store_up", help, u8::from(store.error.is_empty()));
    if let Some(usage) = store.usage {
        text.family("stored_jobs", "gauge", "Jobs in the job store.");
        let (running, queued) = (usage.running, usage.queued);
        let idle = usage.jobs.saturating_sub(running + queued);
        for (state, count) in [("running", running), ("queued", queued), ("idle", idle)] {
            text.sample("", &[("state", state)], count);
        }
        text.gauge("job_store_bytes", "Bytes in the job store.", usage.bytes);
    }
    let help = "The size of the job store at which submits are refused.";
    text.gauge("job_store_max_bytes", help, store.max_bytes);
    let help = "Operations on the job store that failed.";
    text.counter("job_store_errors_total", help, counts.store_failures);
    let help = "Items that this server has added to stored jobs.";
    text.counter("stored_items_total", help, counts.submitted_items);
    let help = "Results of stored jobs that this server has saved.";
    text.counter("stored_results_total", help, counts.saved_results);
}

fn configured_limits(text: &mut Exposition, engine: &Engine) {
    let help = "The capacity or the count of each limit of each configured pattern.";
    text.family("limit_capacity", "gauge", help);
    for (pattern, limits) in engine.limiter().policy().limits() {
        for part in limits.parts().iter() {
            let spec = part.to_string();
            let labels = [
                ("limit", pattern),
                ("kind", kind_name(part)),
                ("spec", &spec),
            ];
            text.sample("", &labels, part.capacity());
        }
    }
}

fn decisions(text: &mut Exposition, engine: &Engine) {
    let help = "Claims decided, by the configured limit that matched; the label is empty for inline limits.";
    text.family("decisions_total", "counter", help);
    for (pattern, verdicts, counts) in engine.limiter().policy().counts() {
        for verdict in Verdict::ALL {
            let count = counts.get(verdict);
            if count > 0 || verdicts.contains(&verdict) {
                let labels = [("limit", pattern), ("outcome", verdict_name(verdict))];
                text.sample("", &labels, count);
            }
        }
    }
}

fn descriptors(text: &mut Exposition, activity: &Activity) {
    let help = "Envoy descriptors that passed because no limit matched them.";
    text.family("envoy_unmatched_descriptors_total", "counter", help);
    text.sample("", &[], activity.unmatched_descriptors());
    let help = "Envoy descriptors that were refused because the store had no room for them.";
    text.family("envoy_no_room_descriptors_total", "counter", help);
    text.sample("", &[], activity.descriptors_without_room());
}

fn pattern_buckets(text: &mut Exposition, engine: &Engine) {
    let help = "Buckets in memory, for each configured limit that has max_buckets.";
    text.family("limit_buckets", "gauge", help);
    for (pattern, _) in engine.limiter().policy().pattern_bounds() {
        let count = engine.store().bucket_count_of(pattern).unwrap_or(0);
        text.sample("", &[("limit", pattern)], count);
    }
}

fn waits(text: &mut Exposition, waits: WaitHistogram) {
    let help = "How long granted Acquire calls waited.";
    text.family("wait_seconds", "histogram", help);
    let bounds = WAIT_BOUNDS.iter().map(f64::to_string);
    let mut cumulative = 0;
    for (bound, count) in bounds.chain(["+Inf".into()]).zip(waits.counts) {
        cumulative += count;
        text.sample("_bucket", &[("le", &bound)], cumulative);
    }
    text.sample("_sum", &[], waits.total.as_secs_f64());
    text.sample("_count", &[], cumulative);
}

fn kind_name(part: &Part) -> &'static str {
    match part {
        Part::Bucket(_) => "bucket",
        Part::Sliding(_) => "sliding",
        Part::Fixed(_) => "fixed",
        Part::Calendar(..) => "calendar",
        Part::Concurrent(_) => "concurrent",
    }
}

fn verdict_name(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Granted => "granted",
        Verdict::Refused => "refused",
        Verdict::ShadowRefused => "shadow_refused",
        Verdict::Denied => "denied",
    }
}

fn outcome_name(outcome: AttemptOutcome) -> &'static str {
    match outcome {
        AttemptOutcome::Succeeded => "succeeded",
        AttemptOutcome::Failed => "failed",
        AttemptOutcome::Throttled => "throttled",
        AttemptOutcome::TimedOut => "timed_out",
        AttemptOutcome::WorkerLost => "worker_lost",
        AttemptOutcome::Cancelled => "cancelled",
    }
}

/// Writes the text format. No metrics registry is needed, because each component keeps its own
/// counts, and a scrape reads them.
#[derive(Default)]
struct Exposition {
    written: String,
    family: &'static str,
}

impl Exposition {
    fn family(&mut self, name: &'static str, kind: &str, help: &str) {
        self.family = name;
        _ = writeln!(self.written, "# HELP paceline_{name} {help}");
        _ = writeln!(self.written, "# TYPE paceline_{name} {kind}");
    }

    fn gauge(&mut self, name: &'static str, help: &str, value: impl Display) {
        self.family(name, "gauge", help);
        self.sample("", &[], value);
    }

    fn counter(&mut self, name: &'static str, help: &str, count: impl Display) {
        self.family(name, "counter", help);
        self.sample("", &[], count);
    }

    /// Writes a counter with one series for successes and one for failures.
    fn outcomes(&mut self, name: &'static str, help: &str, count: impl Fn(bool) -> u64) {
        self.family(name, "counter", help);
        for (outcome, succeeded) in [("succeeded", true), ("failed", false)] {
            self.sample("", &[("outcome", outcome)], count(succeeded));
        }
    }

    fn sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        _ = write!(self.written, "paceline_{}{suffix}", self.family);
        for (position, (name, value)) in labels.iter().enumerate() {
            let opening = if position == 0 { '{' } else { ',' };
            let escaped = (value.replace('\\', r"\\").replace('"', "\\\"")).replace('\n', r"\n");
            _ = write!(self.written, "{opening}{name}=\"{escaped}\"");
        }
        let closing = if labels.is_empty() { "" } else { "}" };
        _ = writeln!(self.written, "{closing} {value}");
    }
}
