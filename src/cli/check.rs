//! `paceline check`.

use std::{path::PathBuf, process::ExitCode};

use super::{
    escape::quote_if_control,
    exit,
    stdio::{eprint_line, print_line},
    table::{Column, Table, WidthLimit},
};
use crate::{
    config::{Client, Scope, Settings, Sources, escaping_warning},
    limit::Limits,
    limiter::{ConfiguredLimit, LimitMode, Patterns},
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  paceline check paceline.toml
  paceline check paceline.toml --key user/premium/ada

Exits with 0 if the server would accept the file, and with 2 otherwise.")]
pub struct Args {
    /// The configuration file
    file: PathBuf,
    /// Print only the limit that applies to this key. May be repeated
    #[arg(long, value_name = "KEY")]
    key: Vec<String>,
}

pub fn run(args: Args) -> ExitCode {
    let settings = match Settings::load(&args.file, &mut Sources::default()) {
        Ok(settings) => settings,
        Err(error) => {
            eprint_line(format_args!("error: {error}"));
            return ExitCode::from(exit::USAGE);
        }
    };
    let about_keys = args.key.iter().filter_map(|key| escaping_warning(key));
    for warning in settings.warnings.iter().cloned().chain(about_keys) {
        eprint_line(format_args!("warning: {warning}"));
    }
    let report = if args.key.is_empty() {
        describe_all(&settings)
    } else {
        describe_keys(&settings, &args.key)
    };
    // The exit code reports whether the file is valid, even if stdout cannot be written.
    _ = print_line(report.trim_end());
    ExitCode::SUCCESS
}

fn describe_all(settings: &Settings) -> String {
    let others = ["(any other)".into(), describe_unmatched(settings)];
    let limits = settings.limits.iter().map(limit_row).chain([others]);
    let clients = if settings.clients.is_empty() {
        "No clients are listed, so calls need no token.\n".into()
    } else {
        let rows = settings.clients.iter().map(client_row);
        table(["CLIENT", "KEYS", "SUBMIT", "WORK", "ADMIN"], rows)
    };
    format!("{}\n{clients}", table(["KEY", "LIMIT"], limits))
}

fn describe_keys(settings: &Settings, keys: &[String]) -> String {
    let patterns = Patterns::new(settings.limits.iter().map(|limit| &*limit.pattern));
    let row = |key: &String| {
        let [pattern, mode] = match patterns.best(key) {
            Some(position) => limit_row(&settings.limits[position]),
            None => ["-".into(), describe_unmatched(settings)],
        };
        [key.clone(), pattern, mode]
    };
    table(["KEY", "MATCHES", "LIMIT"], keys.iter().map(row))
}

fn limit_row(
    ConfiguredLimit {
        pattern,
        mode,
        options,
    }: &ConfiguredLimit,
) -> [String; 2] {
    let mode = match mode {
        LimitMode::Enforce(limit) => describe(limit),
        LimitMode::Shadow(limit) => {
            format!("{}, shadow", describe(limit))
        }
        LimitMode::Unlimited => "unlimited".into(),
        LimitMode::Deny => "deny".into(),
    };
    let parts = [
        Some(mode),
        options.overridable.then(|| "overridable".into()),
        options.charge_always.then(|| "charge_always".into()),
        (options.max_buckets).map(|max| format!("max_buckets {max}")),
    ];
    let parts: Vec<_> = parts.into_iter().flatten().collect();
    [pattern.clone(), parts.join(", ")]
}

fn describe(limits: &Limits) -> String {
    match limits {
        Limits::Bucket(limit) => format!("{}, capacity {}", limit.rate(), limit.capacity()),
        Limits::List(_) => limits.to_string(),
    }
}

fn describe_unmatched(settings: &Settings) -> String {
    if settings.inline_limits {
        "the caller's inline limit".into()
    } else {
        "none: calls fail with NO_LIMIT".into()
    }
}

fn client_row(client: &Client) -> [String; 5] {
    let list = |scope: &Scope| match scope.sources() {
        [] => "-".into(),
        patterns => patterns.join(", "),
    };
    [
        client.name.clone(),
        list(&client.keys),
        list(&client.submit),
        list(&client.work),
        if client.admin { "yes" } else { "no" }.into(),
    ]
}

fn table<const N: usize>(
    titles: [&'static str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new(titles.map(Column::Text))
        .width_limit(WidthLimit::CapAt(60))
        .escape_with(quote_if_control);
    table.lines(rows).join("\n") + "\n"
}
