//! Long, large and numerous calls through the proxy configurations in deploy/.
//!
//! Where a setting matters, a test also shows the failure that comes without it.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use paceline::{
    client::{Claim, Client, Error, Limit, Payload, Text, Worker},
    proto::{
        self, GetStatusRequest, GetStatusResponse, Item, JobSpec, MapJobsRequest, MapJobsResponse,
        ReadResultsRequest, SubmitJobRequest, admin_client::AdminClient,
        paceline_client::PacelineClient, payload::Kind, stored_jobs_client::StoredJobsClient,
    },
};
use tokio::{sync::watch, task::JoinSet, time::sleep};
use tonic::{Streaming, transport::Endpoint};

use super::proxy::{ENVOY, NGINX, Proxy, replaced};
use crate::{
    replicas::{slow_claim, with_timeout},
    support::{Server, tcp_relay::TcpRelay, until},
};

/// The tests shorten timeouts to 1 s, and this outlasts them.
const SILENCE: Duration = Duration::from_secs(2);
/// This is more than the default of 1,024 for Envoy's circuit breaker, and than nginx's 128 streams.
const MANY_WAITERS: u32 = 1100;
/// The results of a job of this many items fill every buffer between the server and its caller.
const LARGE_RESULTS: usize = 24;
const RESULT_BYTES: usize = 1 << 20;

fn nginx(config: &str, server: &Server) -> Proxy {
    Proxy::nginx(config, [&*server.address; 3])
}

/// Envoy merges equal addresses, so it reaches the one server through one pool of connections.
fn envoy(config: &str, server: &Server) -> Proxy {
    Proxy::envoy(config, [&*server.address; 3])
}

async fn status(server: &Server) -> GetStatusResponse {
    let mut admin = AdminClient::new(server.channel().await);
    let response = admin.get_status(GetStatusRequest {}).await;
    response.unwrap().into_inner()
}

async fn wait_in_silence(client: &Client, key: &str) -> Result<(), Error> {
    let claim = Claim::new(key).limit(Limit::per_second(1000).capacity(1));
    client.pause(&claim, SILENCE).await?;
    client.acquire(claim).await.map(drop)
}

/// Runs a job whose input pauses and totals 4 MiB, on a worker that is idle meanwhile. Neither
/// reconnects, so a stream that is cut fails the job.
async fn run_slow_job(client: &Client) {
    let worker = Worker::new(client).reconnect_for(Duration::ZERO);
    let worker = worker.handler("same", async |text: Text, _| Ok(text));
    let items = stream::iter(0..4).then(async |index| {
        sleep(SILENCE * u32::from(index == 2)).await;
        Text("x".repeat(RESULT_BYTES))
    });
    let job = client.job::<Text>("same").reconnect_for(Duration::ZERO);
    tokio::select! {
        ended = worker.run() => panic!("the worker ended: {ended:?}"),
        results = job.map_stream(items).gather() => assert_eq!(results.into_values().unwrap().len(), 4),
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_cuts_no_silent_or_large_call() {
    let server = Server::start(&[]);
    let proxy = nginx(NGINX, &server);
    let default = nginx(&replaced(NGINX, "grpc_read_timeout 24h;", ""), &server);
    let (client, control) = (proxy.client().await, default.client().await);
    let (waited, cut, ()) = tokio::join!(
        wait_in_silence(&client, "a"),
        wait_in_silence(&control, "b"),
        run_slow_job(&client)
    );
    waited.unwrap();
    cut.unwrap_err();
}

#[tokio::test]
#[ignore = "needs envoy"]
async fn envoy_cuts_no_silent_or_large_call() {
    let server = Server::start(&[]);
    let [proxy, route, idle] = [
        ENVOY.into(),
        replaced(ENVOY, " timeout: 0s", " timeout: 1s"),
        replaced(ENVOY, "stream_idle_timeout: 0s", "stream_idle_timeout: 1s"),
    ]
    .map(|config| envoy(&config, &server));
    let (client, route, idle) = tokio::join!(proxy.client(), route.client(), idle.client());
    let (waited, cut_by_route, cut_as_idle, ()) = tokio::join!(
        wait_in_silence(&client, "a"),
        wait_in_silence(&route, "b"),
        wait_in_silence(&idle, "c"),
        run_slow_job(&client)
    );
    waited.unwrap();
    assert!(cut_by_route.is_err() && cut_as_idle.is_err());
}

/// Submits 15 MiB in one call, and follows the job while it has no worker. A cut stream is not reopened.
async fn submit_and_follow(proxy: &Proxy) {
    let endpoint = Endpoint::from_shared(format!("http://{}", proxy.address)).unwrap();
    let mut stub = StoredJobsClient::new(endpoint.connect().await.unwrap());
    let item = Item {
        payload: Some(proto::Payload {
            kind: Some(Kind::Text("x".repeat(RESULT_BYTES))),
        }),
        ..Default::default()
    };
    let request = SubmitJobRequest {
        id: "large".into(),
        job: Some(JobSpec {
            handler: "drop".into(),
            ..Default::default()
        }),
        items: vec![item; 15],
        ..Default::default()
    };
    stub.submit_job(request).await.unwrap();
    let client = proxy.client().await;
    let work = async {
        sleep(SILENCE).await;
        let worker =
            Worker::new(&client).handler("drop", async |_: Text, _| Ok(Text(String::new())));
        worker.run().await
    };
    let follow = async {
        let request = ReadResultsRequest {
            id: "large".into(),
            follow: true,
            ..Default::default()
        };
        let messages = stub.read_results(request).await.unwrap().into_inner();
        let counts = messages.map(|message| message.unwrap().results.len());
        counts.collect::<Vec<_>>().await.into_iter().sum::<usize>()
    };
    tokio::select! {
        ended = work => panic!("the worker ended: {ended:?}"),
        results = follow => assert_eq!(results, 15),
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_passes_a_large_submit_and_a_long_read_of_results() {
    let server = Server::start(&["--demo"]);
    submit_and_follow(&nginx(NGINX, &server)).await;
}

#[tokio::test]
#[ignore = "needs envoy"]
async fn envoy_passes_a_large_submit_and_a_long_read_of_results() {
    let server = Server::start(&["--demo"]);
    submit_and_follow(&envoy(ENVOY, &server)).await;
}

/// Fills a wait queue over one connection, and then makes a decision on the same connection.
async fn decide_beside_many_waiters(server: &Server, proxy: &Proxy) -> Result<(), Error> {
    let (client, claim) = (proxy.client().await, slow_claim("crowded", 1));
    client.acquire(&claim).await.unwrap();
    let waiters = (0..MANY_WAITERS).map(|_| client.acquire(&claim).into_future());
    let mut waiters = JoinSet::from_iter(waiters);
    let all_wait = until("the waiters", async || {
        status(server).await.server.unwrap().waiters == MANY_WAITERS
    });
    tokio::select! {
        Some(ended) = waiters.join_next() => ended.unwrap().map(drop),
        () = all_wait => with_timeout(client.try_consume(slow_claim("free", 1))).await.map(drop),
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn many_waiters_block_nobody_behind_nginx() {
    // nginx inherits this limit, and needs a connection for each waiter.
    rlimit::increase_nofile_limit(4096).unwrap();
    let server = Server::start(&[]);
    let proxy = nginx(NGINX, &server);
    decide_beside_many_waiters(&server, &proxy).await.unwrap();
}

#[tokio::test]
#[ignore = "needs envoy"]
async fn many_waiters_block_nobody_behind_envoy() {
    let default = replaced(ENVOY, "max_requests: 1000000", "max_requests: 1024");
    for (config, should_pass) in [(ENVOY, true), (&default, false)] {
        let server = Server::start(&[]);
        let decided = decide_beside_many_waiters(&server, &envoy(config, &server)).await;
        assert_eq!(decided.is_ok(), should_pass, "{decided:?}");
    }
}

/// A job with large results, which its caller has not started to read.
struct UnreadJob {
    results: Streaming<MapJobsResponse>,
    runs: watch::Receiver<usize>,
    _worker: JoinSet<Result<(), Error>>,
}

impl UnreadJob {
    async fn start(server: &Server, proxy: &Proxy, handler: &str) -> Self {
        let (ran, runs) = watch::channel(0);
        let worker = Worker::new(&Client::connect(&server.address).await.unwrap());
        let worker = worker.handler(handler, move |_: Payload, _| {
            ran.send_modify(|count| *count += 1);
            async { Ok(Text("x".repeat(RESULT_BYTES))) }
        });
        let worker = JoinSet::from_iter([worker.run()]);
        let request = MapJobsRequest {
            job: Some(JobSpec {
                handler: handler.into(),
                ..Default::default()
            }),
            items: vec![Item::default(); LARGE_RESULTS],
        };
        let endpoint = Endpoint::from_shared(format!("http://{}", proxy.address)).unwrap();
        let mut stub = PacelineClient::new(endpoint.connect().await.unwrap());
        let results = stub.map_jobs(stream::iter([request])).await.unwrap();
        Self {
            results: results.into_inner(),
            runs,
            _worker: worker,
        }
    }

    async fn await_last_task(&mut self) {
        let all_ran = self.runs.wait_for(|&count| count >= LARGE_RESULTS);
        with_timeout(all_ran).await.unwrap();
    }

    /// Returns how many results arrive before the call ends.
    async fn read(mut self) -> usize {
        let mut count = 0;
        while let Ok(Some(message)) = with_timeout(self.results.message()).await {
            count += message.results.len();
        }
        count
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn a_caller_that_stops_reading_behind_nginx_needs_a_long_ping_timeout() {
    assert!(NGINX.contains("--ping-timeout=24h"));
    let [long_timeout, short_timeout] = ["24h", "2s"]
        .map(|timeout| Server::start(&["--ping-interval=200ms", "--ping-timeout", timeout]));
    let proxies = [&long_timeout, &short_timeout].map(|server| nginx(NGINX, server));
    let mut kept = UnreadJob::start(&long_timeout, &proxies[0], "large").await;
    kept.await_last_task().await;

    let lost = UnreadJob::start(&short_timeout, &proxies[1], "large").await;
    until("the job to be lost", async || {
        status(&short_timeout).await.jobs.is_empty()
    })
    .await;
    assert!(lost.read().await < LARGE_RESULTS);
    assert_eq!(kept.read().await, LARGE_RESULTS);
}

#[tokio::test]
#[ignore = "needs envoy"]
async fn callers_that_stop_reading_block_nobody_behind_envoy() {
    let server = Server::start(&[]);
    let proxy = envoy(ENVOY, &server);
    let mut jobs = Vec::new();
    for handler in ["first", "second", "third"] {
        let mut job = with_timeout(UnreadJob::start(&server, &proxy, handler)).await;
        job.await_last_task().await;
        jobs.push(job);
    }
    let decision = proxy.client().await.try_consume(slow_claim("k", 1));
    assert!(with_timeout(decision).await.unwrap().allowed);
    for job in jobs.into_iter().rev() {
        assert_eq!(job.read().await, LARGE_RESULTS);
    }
}

#[test]
#[ignore = "needs Python"]
fn grpcio_needs_an_authority_to_call_a_list_of_addresses() {
    let server = Server::start(&[]);
    let second = TcpRelay::start(&[&server.address]);
    let script = "
import grpc, sys
for options in [[], [('grpc.default_authority', 'paceline')]]:
    with grpc.insecure_channel(sys.argv[1], options) as channel:
        check = channel.unary_unary('/grpc.health.v1.Health/Check').future(b'', timeout=60)
        print(check.code() == grpc.StatusCode.OK)
";
    let target = format!("ipv4:{},{}", server.address, second.address);
    let mut python = std::process::Command::new("python3");
    let output = python.args(["-c", script, &target]).output().unwrap();
    assert_eq!(output.stdout, b"False\nTrue\n", "{output:?}");
}
