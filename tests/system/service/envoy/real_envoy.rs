//! The configurations of docs/envoy.md, behind a real Envoy. The tests change only the ports and the
//! token.

use std::{net::TcpListener, process::Command};

use tokio_util::task::AbortOnDropHandle;

use crate::{
    service::{
        fixture::{Fixture, LIMITS, client, until},
        http_client::{fetch, fetch_over},
    },
    support::Process,
};

/// Returns the documented block at this position among those in its language.
fn documented(language: &str, position: usize) -> &'static str {
    let docs = include_str!("../../../../docs/envoy.md");
    let rest = docs.split(&format!("```{language}\n")).nth(position + 1);
    rest.unwrap().split_once("```").unwrap().0
}

async fn start_server(toml: &str) -> Fixture {
    let fixture = Fixture::start(LIMITS, &[]).await;
    let token_file = fixture.config.with_file_name("envoy.token");
    std::fs::write(token_file, "a-token-for-envoy").unwrap();
    fixture.reconfigure(&format!("{toml}{}", client("root", "keys = ['*']")));
    fixture
}

/// Starts Envoy in front of `upstream`, and returns it with its address once it serves.
async fn start_envoy(yaml: &str, fixture: &Fixture, upstream: &str) -> (Process, String) {
    let free = TcpListener::bind("127.0.0.1:0").unwrap().local_addr();
    let address = free.unwrap().to_string();
    let mut yaml = yaml.replace("YOUR_TOKEN", "a-token-for-envoy");
    for (documented, actual) in [
        (10000, &*address),
        (50051, &fixture.server.address),
        (8000, upstream),
    ] {
        let documented = format!("port_value: {documented} ");
        let port = actual.rsplit(':').next().unwrap();
        assert!(yaml.contains(&documented));
        yaml = yaml.replace(&documented, &format!("port_value: {port} "));
    }
    let flags = [
        "--concurrency",
        "1",
        "--disable-hot-restart",
        "--config-yaml",
        &yaml,
    ];
    let envoy = Process::spawn(Command::new("envoy").args(flags));
    until("Envoy", async || {
        match tokio::net::TcpStream::connect(&address).await {
            Ok(socket) => (fetch_over(socket, "GET /healthz", &[], "").await)
                .is_ok_and(|reply| reply.status == 200),
            Err(_) => false,
        }
    })
    .await;
    (envoy, address)
}

#[tokio::test]
#[ignore = "needs envoy"]
async fn a_real_envoy_charges_each_response_to_the_documented_quota() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let upstream = listener.local_addr().unwrap().to_string();
    let api = axum::Router::new().fallback(async || [("x-tokens-used", "600")]);
    let _api = AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, api).into_future()));

    let fixture = start_server(&[documented("toml", 0), documented("toml", 1)].concat()).await;
    let route = "route: { cluster: api }";
    let yaml = documented("yaml", 0);
    let indent = yaml.lines().find_map(|line| line.strip_suffix(route));
    let quota = (documented("yaml", 1).trim_end()).replace('\n', &format!("\n{}", indent.unwrap()));
    let (_envoy, address) = start_envoy(&yaml.replace(route, &quota), &fixture, &upstream).await;

    let get = async |team: &str| fetch(&address, "GET /", &[("x-team", team)], "").await;
    for balance in [400, -200] {
        assert_eq!(get("red").await.status, 200);
        // Envoy sends the cost after the response, and doesn't wait for the answer.
        until("the charge", async || {
            fixture.remaining("edge/team=red").await < balance + 100
        })
        .await;
    }
    let refusal = get("red").await;
    assert_eq!(refusal.status, 429);
    assert!((360..=720).contains(&refusal.header("retry-after").parse::<u32>().unwrap()));
    assert_eq!(get("blue").await.status, 200);
}

/// The server's `/healthz` acts as the upstream API.
#[tokio::test]
#[ignore = "needs envoy"]
async fn a_real_envoy_limits_each_user_with_the_documented_configuration() {
    let fixture = start_server(documented("toml", 0)).await;
    let upstream = fixture.server.http_address();
    let (_envoy, address) = start_envoy(documented("yaml", 0), &fixture, &upstream).await;

    let get = async |user: &str| fetch(&address, "GET /healthz", &[("x-user-id", user)], "").await;
    for left in (0..5).rev() {
        let reply = get("ada").await;
        assert_eq!(reply.status, 200);
        assert_eq!(reply.header("x-ratelimit-remaining"), left.to_string());
        let policies = "30, 1000;w=3600, 30;w=3600";
        assert_eq!(reply.header("x-ratelimit-limit"), policies);
    }
    let refusal = get("ada").await;
    assert_eq!(refusal.status, 429);
    let seconds = |name| refusal.header(name).parse::<u32>().unwrap();
    assert!((1..=120).contains(&seconds("retry-after")));
    assert!((481..=600).contains(&seconds("x-ratelimit-reset")));

    assert_eq!(get("bob").await.status, 200);
    assert_eq!(
        (
            fixture.remaining("edge/user=ada").await,
            fixture.remaining("edge/user=bob").await
        ),
        (0, 4)
    );
    assert!(fixture.remaining("edge/remote_address=127.0.0.1").await < 100);
    assert_eq!(get("mallory").await.status, 429);
    for status in [200, 200, 200, 200, 200, 429] {
        assert_eq!(get(&"long".repeat(3000)).await.status, status);
    }

    let mut socket = std::net::TcpStream::connect(&address).unwrap();
    let head = b"GET /healthz HTTP/1.1\r\nhost: a\r\nconnection: close\r\nx-user-id: a\xff\r\n\r\n";
    std::io::Write::write_all(&mut socket, head).unwrap();
    assert!(std::io::read_to_string(socket).unwrap().contains(" 200 "));
    assert_eq!(fixture.remaining("edge/user=a%FF").await, 4);
}

#[tokio::test]
#[ignore = "needs envoy"]
async fn a_real_envoy_reports_windows_and_skips_a_concurrent_limit() {
    let (_, clients) = documented("toml", 0).split_once("[[clients]]").unwrap();
    let limits = "limits = [
      { key = 'edge/user=ada', rate = ['9/day fixed', '3/hour sliding', '1 concurrent'] },
      { key = 'edge/user=bob', rate = '7/15m fixed' },
    ]";
    let fixture = start_server(&format!("{limits}\n[[clients]]{clients}")).await;
    let upstream = fixture.server.http_address();
    let (_envoy, address) = start_envoy(documented("yaml", 0), &fixture, &upstream).await;

    let get = async |user: &str| fetch(&address, "GET /healthz", &[("x-user-id", user)], "").await;
    for (status, left) in [(200, "2"), (200, "1"), (200, "0"), (429, "0")] {
        let reply = get("ada").await;
        assert_eq!(reply.status, status);
        assert_eq!(reply.header("x-ratelimit-limit"), "3, 3;w=3600");
        assert_eq!(reply.header("x-ratelimit-remaining"), left);
    }
    let reply = get("bob").await;
    let headers =
        ["limit", "remaining", "reset"].map(|it| reply.header(&format!("x-ratelimit-{it}")));
    assert_eq!(headers, ["7", "6", "900"]);
}
