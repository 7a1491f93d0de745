//! The llm_quota example, checked against the mock provider's own counts.

use paceline::proto::{BucketState, Claim, Limit, TryConsumeRequest};
use serde_json::Value;

use super::program::{Language, Program, in_order};
use crate::support::{Server, eventually, http};

// These match the example's quota.py.
const TOKEN_QUOTA: u64 = 60_000;
const TOKEN_BURST: u64 = 1500;
const IN_FLIGHT: u64 = 9;

struct Deployment {
    server: Server,
    _provider: Program,
    provider_address: String,
    window: &'static str,
}

impl Deployment {
    /// Starts a server and a provider. `window` is the length of the quota's window, in seconds.
    fn start(window: &'static str, provider_flags: &[&str]) -> Self {
        let server = Server::start(&[]);
        let mut command = Language::Python.command(&server.address);
        command.args(["-m", "llm_quota.provider", "--port=0", "--window", window]);
        let provider = Program::spawn(command.args(provider_flags));
        let line = provider.process.await_line("listening on");
        let provider_address = line.rsplit(' ').next().unwrap().into();
        Self {
            server,
            _provider: provider,
            provider_address,
            window,
        }
    }

    fn run(&self, module: &str, args: &[&str]) -> Program {
        let mut command = Language::Python.command(&self.server.address);
        command
            .args(["-m", &format!("llm_quota.{module}")])
            .env("LLM_URL", format!("http://{}", self.provider_address))
            .env("LLM_WINDOW", self.window);
        Program::spawn(command.args(args))
    }

    fn worker(&self) -> Program {
        let worker = self.run("work", &[]);
        worker.process.await_line("registered");
        worker
    }

    fn call_provider(&self, target: &str, body: &str) -> http::Reply {
        http::request(&self.provider_address, target, &[], body)
    }

    fn count(&self, name: &str) -> u64 {
        let counts: Value =
            serde_json::from_str(&self.call_provider("GET /stats", "").body).unwrap();
        counts[name].as_u64().unwrap()
    }

    /// Reads a bucket, which leaves it and its limit as they are.
    #[tokio::main(flavor = "current_thread")]
    async fn bucket(&self, key: &str) -> BucketState {
        let limit = Limit {
            rate: 1e-6,
            per: None,
            capacity: Some(TOKEN_BURST),
        };
        let claim = Claim {
            key: key.into(),
            tokens: Some(0),
            limit: Some(limit),
            headroom: 0,
            ..Default::default()
        };
        let request = TryConsumeRequest {
            claims: vec![claim],
            priority: 0,
            ..Default::default()
        };
        let answer = self.server.stub().await.try_consume(request).await.unwrap();
        answer.into_inner().buckets.remove(0)
    }
}

/// Returns prompts of 300 to 1,200 bytes, so that some cost less than their estimate and some more.
fn prompts(name: &str, count: usize) -> String {
    let prompt = |n| format!("{name} {n:0width$}\n", width = 300 + n * 37 % 880);
    (0..count).map(prompt).collect()
}

#[test]
#[ignore = "needs Python"]
fn two_workers_two_jobs_and_a_direct_caller_keep_to_one_quota() {
    let deployment = Deployment::start("3", &[]);
    let _workers = [deployment.worker(), deployment.worker()];
    let mut jobs = [deployment.run("batch", &[]), deployment.run("batch", &[])];
    let questions = prompts("ask", 40);
    let direct = deployment.run("ask", &questions.lines().collect::<Vec<_>>());
    jobs[0].end_input(prompts("first", 250));
    // This job keeps most of its input back, so that there is work left to throttle.
    jobs[1].write(&prompts("second", 50));
    eventually("a window's worth of calls", || {
        (deployment.count("tokens") > TOKEN_QUOTA).then_some(())
    });

    assert_eq!(deployment.call_provider("POST /throttle/4", "").status, 200);
    jobs[1].end_input(prompts("late", 100));
    for key in ["llm/requests", "llm/tokens"] {
        eventually("the pause", || deployment.bucket(key).paused_for);
    }

    assert_eq!(jobs.map(|job| in_order(&job.finish(0)).len()), [250, 150]);
    assert_eq!(direct.finish(0).len(), 40);
    assert_eq!(deployment.count("accepted"), 440);
    assert_eq!(deployment.count("over_limit"), 0);
    assert!(
        deployment.count("tokens") > 2 * TOKEN_QUOTA,
        "too little work to need pacing"
    );
    // Every caller paused, so only the calls that were already in flight were throttled.
    let throttled = deployment.count("throttled");
    assert!(
        (1..=IN_FLIGHT).contains(&throttled),
        "{throttled} were throttled"
    );
}

#[test]
#[ignore = "needs Python"]
fn direct_caller_waits_out_a_throttle() {
    let deployment = Deployment::start("3", &[]);
    deployment.call_provider("POST /throttle/1", "");
    assert_eq!(deployment.run("ask", &["hello"]).finish(0).len(), 1);
    assert_eq!(
        (deployment.count("throttled"), deployment.count("accepted")),
        (1, 1)
    );
}

#[test]
#[ignore = "needs Python"]
fn bucket_is_charged_the_real_cost() {
    // The window is so long that no token comes back during the test.
    let deployment = Deployment::start("100000000", &[]);
    let _worker = deployment.worker();
    let mut job = deployment.run("batch", &[]);
    job.end_input("one\ntwo\n");
    job.finish(0);
    deployment.run("ask", &["three", "four"]).finish(0);
    let remaining = deployment.bucket("llm/tokens").remaining.unwrap();
    assert_eq!(remaining as u64, TOKEN_BURST - deployment.count("tokens"));
}

#[test]
#[ignore = "needs Python"]
fn provider_refuses_a_caller_that_is_not_paced() {
    for quota in ["--requests=2", "--tokens=25"] {
        let deployment = Deployment::start("3600", &[quota]);
        let body = r#"{"prompt": "", "max_tokens": 10}"#;
        let replies = [(); 3].map(|()| deployment.call_provider("POST /complete", body));
        assert_eq!(
            replies.each_ref().map(|reply| reply.status),
            [200, 200, 429]
        );
        assert!(replies[2].number("retry-after").unwrap() > 3000);
        assert_eq!(deployment.count("over_limit"), 1);
    }
}
