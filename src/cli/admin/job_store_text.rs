//! Formats the status's section on stored jobs.

use std::time::SystemTime;

use crate::{
    cli::{escape::printable, stored::listing},
    proto::{JobStoreInfo, StoredJob},
};

pub fn section(store: &JobStoreInfo, jobs: &[StoredJob]) -> String {
    let usage = store.usage.map_or("unknown".into(), |usage| {
        let (used, max) = (size(usage.bytes), size(store.max_bytes));
        format!(
            "{} ({} running, {} queued), {used} of {max}",
            usage.jobs, usage.running, usage.queued
        )
    });
    let mut lines = vec![printable(&format!("Stored jobs ({}): {usage}", store.kind))];
    if !store.error.is_empty() {
        lines.push(printable(&format!("DOWN: {}", store.error)));
    }
    let now = store.time.and_then(|time| time.try_into().ok());
    let now = now.unwrap_or_else(SystemTime::now);
    let rows = jobs.iter().map(|job| listing::row(job.clone(), now));
    lines.extend(listing::table().lines(rows));
    let total = store.usage.unwrap_or_default().jobs;
    if let more @ 1.. = total.saturating_sub(jobs.len() as u64) {
        lines.push(format!("and {more} more, which `paceline jobs` lists"));
    }
    lines.join("\n")
}

fn size(bytes: u64) -> String {
    let units = [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)];
    match units.into_iter().find(|(_, bits)| bytes >> bits > 0) {
        Some((unit, bits)) => format!("{:.1} {unit}", bytes as f64 / (1_u64 << bits) as f64),
        None => format!("{bytes} B"),
    }
}
