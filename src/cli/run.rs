//! `paceline run`, which is `map` and `worker` in one process, joined by a private job.

use std::{sync::Arc, time::Duration};

use tokio::task::{AbortHandle, JoinHandle};

use super::{
    connection_flags::ConnectionFlags,
    exit::Failure,
    input::OnNul,
    map::{Batch, BatchFlags, Notices},
    runtime::cores,
    stdio::eprint_line,
    worker::{CANCEL_GRACE, CommandFlags, Program, slots_parser},
};
use crate::{
    client::{Client, Error, Worker},
    fault::Quoted,
    server::{Options, Server},
    wire::sizes::MIN_PAIRING_TOKEN_BYTES,
};

/// Waking the output's writer and its reader for every result slows very short commands by 5%.
const WRITE_INTERVAL: Duration = Duration::from_millis(5);

#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  paceline run urls.txt --rate 10 --slots 8 --attempts 3 -- curl -fsS {}
  find . -name '*.log' -print0 | paceline run -0 -- gzip {}
  paceline run pages.csv --csv --id url --output pages.jsonl --resume \
      --local --key 'host/{.host}' --limit 'host/*=2/second' -- curl -fsS --url {.url}

The command is run once for each item, with no shell. The item is on its stdin. In an argument,
{} is the item, {.name} a field of --csv or --json, and {1} the first field.

No server is needed, unless --server, PACELINE_SERVER or --key asks for limits that others share.

Each result is a line like {"index":0,"ok":true,"value":"STDOUT","attempts":1}.
Exits with 0 if all are ok, 1 if some item failed, 2 on bad usage or input and 3 if the call failed."#)]
pub struct Args {
    /// How many commands run at once [default: the number of cores]
    #[arg(long, value_name = "N", value_parser = slots_parser())]
    slots: Option<u32>,
    /// Keep all limits in this process, even with --key, --server or PACELINE_SERVER
    #[arg(long)]
    local: bool,
    #[command(flatten)]
    batch: BatchFlags,
    #[command(flatten)]
    command: CommandFlags,
    #[command(flatten)]
    connection: ConnectionFlags,
}

pub async fn run(mut args: Args) -> Result<(), Failure> {
    let asks_to_share = args.connection.names_a_server() || !args.batch.job.keys.is_empty();
    let name = args.batch.job.name.take();
    let batch = Batch::open(args.batch, OnNul::Refuse)?.write_stdout_every(WRITE_INTERVAL);
    let program = Arc::new(args.command.program(batch.has_fields())?);
    if let Some(argument) = args
        .command
        .unexpanded_field()
        .filter(|_| !batch.has_fields())
    {
        eprint_line(format_args!(
            "warning: the argument {} is passed as typed: to replace its field, add --csv or --json",
            Quoted(argument)
        ));
    }
    let name = name.unwrap_or_else(|| program.name());
    let (client, _embedded) = match asks_to_share && !args.local {
        true => (connect(&args.connection).await?, None),
        false => {
            let server = Server::start(Options::default()).await;
            let server = server.map_err(Failure::call_failed)?;
            (Client::from_channel(server.channel()), Some(server))
        }
    };

    let mut token = [0; MIN_PAIRING_TOKEN_BYTES];
    getrandom::fill(&mut token).map_err(Failure::call_failed)?;
    // A server that predates pairing tokens ignores them, so the handler's name is unique too.
    let handler = format!("run-{:016x}", fastrand::u64(..));
    let slots = args.slots.unwrap_or(cores() as u32);
    let worker = args.command.worker(&client, &handler, &program, slots);
    let (worker, ended) = OwnWorker::start(worker.name(&name).pairing_token(&token), program);

    let job = client.job(handler).name(name).pairing_token(&token);
    let notices = Notices::new(args.connection.address(), None);
    let outcome = tokio::select! {
        biased;
        outcome = batch.run(job, notices, worker.clone().kill()) => outcome,
        Ok(Err(error)) = ended => Err(error.into()),
    };
    worker.stop().await;
    outcome
}

async fn connect(flags: &ConnectionFlags) -> Result<Client, Failure> {
    flags.builder()?.connect().await.map_err(|error| {
        let hint = match error {
            Error::Unavailable { .. } => {
                " (with --server, PACELINE_SERVER or --key, `run` shares its limits through a \
                 server: pass --local to keep them in this process)"
            }
            _ => "",
        };
        let mut failure = Failure::from(error);
        failure.message += hint;
        failure
    })
}

/// The worker runs on the runtime's threads, so a blocked output does not hold up its commands.
#[derive(Clone)]
struct OwnWorker {
    task: AbortHandle,
    program: Arc<Program>,
}

impl OwnWorker {
    fn start(worker: Worker, program: Arc<Program>) -> (Self, JoinHandle<Result<(), Error>>) {
        let ended = tokio::spawn(worker.run());
        let task = ended.abort_handle();
        (Self { task, program }, ended)
    }

    /// Ends the commands that are still running, without relying on the server to cancel them.
    async fn stop(self) {
        self.program.terminate_runs();
        _ = tokio::time::timeout(CANCEL_GRACE, self.program.wait_for_runs()).await;
        self.kill().await;
    }

    async fn kill(self) {
        self.program.terminate_runs();
        self.task.abort();
        self.program.wait_for_runs().await;
    }
}
