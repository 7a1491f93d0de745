//! `paceline try` and `paceline acquire`.

use std::{ffi::OsString, time::Duration};

use super::{
    connection_flags::ConnectionFlags,
    exit::{Failure, REFUSED},
    key_flags::{KeyFlag, KeyLimits, LimitFlag},
    leased_command,
    limit_flags::LimitFlags,
    stdio::{eprint_line, print_line},
};
use crate::{
    bucket::parse_duration,
    client::{BucketState, Claim, Error},
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  paceline try user/42 --rate 100/minute --capacity 20
  paceline try user/42 --rate '5/second sliding; 1000/day calendar'
  paceline try alerts --rate 1/hour --quiet && ./send-alert

Exits with 0 if the tokens were taken, 1 if not, 2 on bad usage and 3 if the call failed.")]
pub struct TryArgs {
    /// The bucket's key
    key: String,
    #[command(flatten)]
    flags: ClaimFlags,
    #[command(flatten)]
    connection: ConnectionFlags,
}

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  paceline acquire api/search --rate 10 --quiet && ./search
  paceline acquire llm/tokens --tokens 800 --max-wait 30s --priority 1
  paceline acquire llm/requests --rate 500/minute --key llm/tokens=800 --limit 'llm/tokens=90000/minute sliding'
  paceline acquire backups --rate '2 concurrent' -- ./backup /home

Exits with 0 once the tokens are taken, 1 if they cannot be taken within --max-wait, 2 on bad usage
and 3 if the call failed. Once a command has run, exits with its code.")]
pub struct AcquireArgs {
    /// The bucket's key. If it starts with a dash, put it after --, and any command after a second --
    #[arg(required_unless_present = "command")]
    key: Option<String>,
    /// A command to run. It holds the slots of a `concurrent` limit until it exits
    #[arg(last = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    flags: ClaimFlags,
    /// Give up after this long, or immediately if the wait would be longer [default: never]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    max_wait: Option<Duration>,
    /// How long the command's slots stay taken if this process is killed [default: 30s]
    #[arg(long, value_name = "D", value_parser = parse_duration, requires = "command")]
    lease_ttl: Option<Duration>,
    #[command(flatten)]
    connection: ConnectionFlags,
}

#[derive(clap::Args)]
struct ClaimFlags {
    /// How many tokens to take. Zero only reads the bucket
    #[arg(long, value_name = "N", default_value_t = 1)]
    tokens: u64,
    #[command(flatten)]
    limit: LimitFlags,
    /// Also take tokens (1 unless given) from this key, all or nothing. May be repeated
    #[arg(long = "key", value_name = "KEY[=TOKENS]")]
    keys: Vec<KeyFlag>,
    /// The limit of one key, or of those that match a pattern with *, in place of --rate. May be
    /// repeated
    #[arg(long = "limit", value_name = "KEY=SPEC")]
    limits: Vec<LimitFlag>,
    /// Go ahead of waiters with a lower priority
    #[arg(
        long,
        value_name = "N",
        default_value_t = 0,
        allow_negative_numbers = true
    )]
    priority: i32,
    /// Print only errors
    #[arg(long, short)]
    quiet: bool,
}

pub async fn try_consume(
    TryArgs {
        key,
        flags,
        connection,
    }: TryArgs,
) -> Result<(), Failure> {
    let claims = flags.claims(&key)?;
    let call = connection.connect().await?.try_consume(claims);
    let decision = call
        .priority(flags.priority)
        .await
        .map_err(Failure::with_flag_hint)?;
    if !decision.allowed {
        return flags.report_refusal(decision.retry_after);
    }
    flags.print(format!("allowed: {}", format_balance(&decision.buckets)))
}

pub async fn acquire(args: AcquireArgs) -> Result<(), Failure> {
    let (key, command) = args.key_and_command()?;
    let (flags, claims) = (&args.flags, args.flags.claims(key)?);
    let client = args.connection.connect().await?;
    let mut call = client.acquire(claims).priority(flags.priority);
    if let Some(max_wait) = args.max_wait {
        call = call.max_wait(max_wait);
    }
    // With no command, no one could release a slot, so the call has no lease and the server takes none.
    let [program, arguments @ ..] = command else {
        return match call.await {
            Ok(grant) => {
                let (waited, balance) =
                    (format_seconds(grant.waited), format_balance(&grant.buckets));
                flags.print(format!("allowed after {waited}: {balance}"))
            }
            Err(Error::RateLimited { retry_after, .. }) => flags.report_refusal(retry_after),
            Err(error) => Err(Failure::with_flag_hint(error)),
        };
    };
    let mut call = call.leased();
    if let Some(ttl) = args.lease_ttl {
        call = call.ttl(ttl);
    }
    let acquire = async {
        match call.await {
            Ok((_, lease)) => Ok(lease),
            Err(Error::RateLimited { retry_after, .. }) => {
                // Stdout belongs to the command.
                if !flags.quiet {
                    eprint_line(format_refusal(retry_after));
                }
                Err(Failure::silent(REFUSED))
            }
            Err(error) => Err(Failure::with_flag_hint(error)),
        }
    };
    leased_command::run(&client, acquire, program, arguments).await
}

impl AcquireArgs {
    /// If no key precedes `--`, the word after it is the key. A command then needs a second `--`,
    /// so that forgetting the key in `-- sudo rm x` cannot run `rm x`.
    fn key_and_command(&self) -> Result<(&str, &[OsString]), Failure> {
        let found = match (&self.key, &self.command[..]) {
            (Some(key), command) => Some(key.as_str()).zip(Some(command)),
            (None, [key]) => key.to_str().zip(Some(&[][..])),
            (None, [key, dashes, command @ ..]) if dashes == "--" => {
                key.to_str().zip(Some(command))
            }
            (None, _) => None,
        };
        found.ok_or_else(|| {
            Failure::usage("expected a key in UTF-8 before the command: write `paceline acquire KEY -- COMMAND`")
        })
    }
}

impl ClaimFlags {
    /// Returns the claim on the positional key, followed by those of `--key`.
    fn claims(&self, key: &str) -> Result<Vec<Claim>, Failure> {
        let further = self.keys.iter().map(|flag| (&*flag.key, flag.tokens));
        let all = [(key, Some(self.tokens))].into_iter().chain(further);
        let keys = all.clone().map(|(key, _)| (key, None));
        let limits = KeyLimits::new(&self.limits, self.limit.limits()?, keys)?;
        Ok(all
            .map(|(key, tokens)| limits.claim(key, key, tokens))
            .collect())
    }

    fn print(&self, line: String) -> Result<(), Failure> {
        if self.quiet { Ok(()) } else { print_line(line) }
    }

    fn report_refusal(&self, retry_after: Duration) -> Result<(), Failure> {
        // A closed pipe must not turn a refusal into success.
        _ = self.print(format_refusal(retry_after));
        Err(Failure::silent(REFUSED))
    }
}

fn format_refusal(retry_after: Duration) -> String {
    format!("refused: retry after {}", format_seconds(retry_after))
}

fn format_balance(buckets: &[BucketState]) -> String {
    let balance = |bucket: &BucketState| match bucket.limit {
        Some(limit) => format!("{} of {} left", bucket.remaining.floor(), limit.capacity),
        None => "unlimited".into(),
    };
    match buckets {
        [] => "unlimited".into(),
        [only] => balance(only),
        several => {
            let named = |bucket: &BucketState| format!("{:?} {}", bucket.key, balance(bucket));
            Vec::from_iter(several.iter().map(named)).join(", ")
        }
    }
}

/// Rounds up to a millisecond, and uses a format that `sleep` accepts.
fn format_seconds(duration: Duration) -> String {
    format!(
        "{}s",
        duration.as_nanos().div_ceil(1_000_000) as f64 / 1000.0
    )
}
