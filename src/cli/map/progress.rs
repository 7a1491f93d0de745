//! The progress bar and the summary, both on stderr.

use std::{fmt::Write, time::Duration};

use indicatif::{
    HumanCount, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressState, ProgressStyle,
};
use tokio::time::Instant;

use super::terminal_line::TerminalLine;
use crate::{
    cli::stdio::eprint_line,
    client::{Progress, Wait},
};

const WITH_TOTAL: &str = "{bar:12} {human_pos}/{human_len}  {rate}  {left} left  {msg}";
const WITHOUT_TOTAL: &str = "{spinner} {human_pos}  {rate}  {msg}";

/// The progress bar. It leaves out items skipped by `--resume`, which would inflate the rate.
#[derive(Clone)]
pub struct Bar(ProgressBar);

impl Bar {
    /// The bar is hidden if `terminal` is `None`.
    pub fn new(terminal: Option<TerminalLine>, total: Option<u64>) -> Self {
        let progress = Progress {
            total,
            ..Progress::default()
        };
        Self::starting_from(terminal, &progress)
    }

    /// The items that have finished already are shown, but do not count towards the rate.
    pub fn starting_from(terminal: Option<TerminalLine>, progress: &Progress) -> Self {
        let Some(terminal) = terminal else {
            return Self(ProgressBar::hidden());
        };
        let target = ProgressDrawTarget::term_like_with_hz(Box::new(terminal), 10);
        let bar = ProgressBar::with_draw_target(None, target)
            .with_style(style(WITHOUT_TOTAL))
            .with_finish(ProgressFinish::AndClear);
        let bar = Self(bar);
        bar.show(progress);
        bar.0.tick();
        bar.0.reset_eta();
        bar.0.enable_steady_tick(Duration::from_millis(200));
        bar
    }

    pub fn show(&self, progress: &Progress) {
        if !self.0.is_hidden() {
            self.0.set_position(progress.succeeded + progress.failed);
            self.describe(progress);
        }
    }

    /// Moves the bar by one item.
    pub fn advance(&self) {
        if !self.0.is_hidden() {
            self.0.inc(1);
        }
    }

    /// Shows the total, the failures and what the job waits for, without moving the bar.
    pub fn describe(&self, progress: &Progress) {
        if self.0.is_hidden() {
            return;
        }
        if let (None, Some(total)) = (self.0.length(), progress.total) {
            self.0.set_length(total);
            self.0.set_style(style(WITH_TOTAL));
        }
        let mut message = format!("{} failed", HumanCount(progress.failed));
        if let Some(wait) = progress.waiting_for {
            message += "  waiting for ";
            message += match wait {
                Wait::Server => "the server",
                Wait::Worker => "a worker",
                Wait::Slot => "a free slot",
                Wait::Tokens => "tokens",
                Wait::Pause => "a pause",
                Wait::Backoff => "retries",
                Wait::Reader => "the output",
            };
        }
        self.0.set_message(message);
    }

    /// Hides the bar while `write` prints to the terminal.
    pub fn suspend<T>(&self, write: impl FnOnce() -> T) -> T {
        self.0.suspend(write)
    }

    pub fn warn(&self, message: &str) {
        self.suspend(|| eprint_line(format_args!("warning: {message}")));
    }

    pub fn clear(&self) {
        self.0.finish_and_clear();
    }
}

fn style(template: &str) -> ProgressStyle {
    let time_left = |state: &ProgressState, out: &mut dyn Write| {
        // indicatif estimates zero until the bar has moved.
        let is_unknown = state.eta().is_zero() && Some(state.pos()) < state.len();
        _ = match state.pos() == 0 || is_unknown {
            true => out.write_str("?"),
            false => write!(out, "{:#}", indicatif::HumanDuration(state.eta())),
        };
    };
    ProgressStyle::with_template(template)
        .expect("the templates are valid")
        .with_key("left", time_left)
        .with_key("rate", |state: &ProgressState, out: &mut dyn Write| {
            _ = out.write_str(&format_rate(state.per_sec()));
        })
}

fn format_rate(per_second: f64) -> String {
    match per_second {
        100.0..f64::INFINITY => format!("{}/s", HumanCount(per_second as u64)),
        1.0..100.0 => format!("{per_second:.1}/s"),
        0.001..1.0 => format!("{:.1}/min", per_second * 60.0),
        _ => "0/s".into(),
    }
}

/// The number of rows written by this run, for the summary.
pub struct RowCounts {
    started: Instant,
    pub ok: u64,
    pub failed: u64,
}

impl RowCounts {
    pub fn start() -> Self {
        Self {
            started: Instant::now(),
            ok: 0,
            failed: 0,
        }
    }

    pub fn totals(&self) -> String {
        format!("{} ok, {} failed", self.ok, self.failed)
    }

    pub fn summary(&self, skipped: u64) -> String {
        let seconds = self.started.elapsed().as_secs_f64();
        let skipped = match skipped {
            0 => String::new(),
            count => format!(", {count} skipped"),
        };
        let rate = format_rate((self.ok + self.failed) as f64 / seconds);
        format!("{}{skipped} in {seconds:.1}s ({rate})", self.totals())
    }
}
