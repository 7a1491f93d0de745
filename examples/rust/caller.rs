//! Takes tokens from shared buckets, first without waiting and then by waiting in line, and
//! holds a slot of a concurrency limit.
//!
//! With `paceline serve` running: `cargo run --example caller`.

use std::{env, time::Duration};

use paceline::client::{Claim, Client, Error, Limit};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = env::var("PACELINE_SERVER").unwrap_or("127.0.0.1:50051".into());
    let token = env::var("PACELINE_TOKEN").unwrap_or_default();
    let client = Client::builder(address).token(token).connect().await?;

    // The claim's own limit applies unless the server's configuration has one for the key.
    let login = Claim::new("login/42").limit_spec("3/hour sliding".parse()?);
    for _ in 0..4 {
        let decision = client.try_consume(&login).await?;
        if decision.allowed {
            println!(
                "login allowed, {} left",
                decision.buckets[0].remaining.floor()
            );
        } else {
            println!("login refused, retry in {:.0?}", decision.retry_after);
        }
    }

    // A token bucket's default capacity is 1, so calls are spaced evenly.
    let host = Claim::new("host/example.com").limit(Limit::per_second(5));
    for _ in 0..3 {
        match client
            .acquire(&host)
            .max_wait(Duration::from_secs(10))
            .await
        {
            Ok(grant) => println!("turn came after {:.0?}", grant.waited),
            Err(Error::RateLimited { retry_after, .. }) => println!("no turn for {retry_after:?}"),
            Err(error) => return Err(error.into()),
        }
    }

    // A slot is held for as long as its lease, which is renewed in the background.
    let exports = Claim::new("exports").limit_spec("2 concurrent".parse()?);
    let (grant, lease) = client.acquire(exports).leased().await?;
    println!(
        "exporting, with {} more slot free",
        grant.buckets[0].remaining
    );
    lease.release().await?;
    Ok(())
}
