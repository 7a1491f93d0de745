//! How servers share a token bucket.

use std::time::Duration;

use super::{Script, reserve, take, waiter};
use crate::{
    bucket::{Limit, Time},
    store::{Change, RemoteRank},
};

#[test]
#[ignore = "needs redis-server"]
fn a_clock_that_goes_back_adds_no_tokens() {
    let mut script = Script::start("redis-server");
    script.advance(1000);
    assert!(
        !script
            .apply_one(1, take(RemoteRank::default()))
            .insufficient
    );
    script.now = Time::ZERO;
    script.apply_one(1, Change::Adjust(0));
    script.advance(1050);
    assert_eq!(
        script.apply_one(1, Change::Read).state.bucket().remaining(),
        0.5
    );
}

#[test]
#[ignore = "needs redis-server"]
fn servers_are_served_round_robin_and_a_dead_servers_reservation_expires() {
    let mut script = Script::start("redis-server");
    script.apply_one(1, take(RemoteRank::default()));
    assert_eq!(script.apply_one(1, reserve(waiter(1))).reserved, 0);
    script.advance(1);
    assert_eq!(script.apply_one(2, reserve(waiter(1))).reserved, 1);

    script.advance(99);
    assert!(script.apply_one(2, take(waiter(1))).insufficient);
    assert!(
        script
            .apply_one(3, take(RemoteRank::default()))
            .insufficient
    );
    assert!(!script.apply_one(1, take(waiter(1))).insufficient);
    assert_eq!(script.apply_one(1, reserve(waiter(2))).reserved, 1);

    // Server 2 never takes the token that it reserved.
    script.advance(150);
    let refused = script.apply_one(1, take(waiter(2)));
    assert!(refused.insufficient);
    script.now = refused.reserved_until;
    assert_eq!(script.now.since(Time::ZERO), Duration::from_millis(300));
    assert!(!script.apply_one(1, take(waiter(2))).insufficient);
}

#[test]
#[ignore = "needs redis-server"]
fn three_servers_share_one_rate_evenly_and_waste_none_of_it() {
    let mut script = Script::start("redis-server");
    let mut grants = [0; 3];
    for _ in 0..300 {
        for (server, granted) in (1..).zip(&mut grants) {
            if !(script.apply_one(server, take(waiter(*granted + 1)))).insufficient {
                *granted += 1;
            }
            script.apply_one(server, reserve(waiter(*granted + 1)));
        }
        script.advance(20);
    }
    assert!(grants.iter().all(|granted| (19..=21).contains(granted)));
    assert_eq!(grants.iter().sum::<u64>(), 60);
}

#[test]
#[ignore = "needs redis-server"]
fn a_reservation_yields_to_higher_priority_and_to_less_headroom_and_can_be_released() {
    let mut script = Script::start("redis-server");
    let mut reserved_before_newcomer = |holder: RemoteRank, priority, is_released| {
        script.redis.query::<()>("FLUSHALL");
        script.apply_one(1, reserve(holder));
        if is_released {
            script.apply_one(1, Change::Release { waiter: 1 });
        }
        script.advance(1);
        let newcomer = RemoteRank {
            priority,
            ..RemoteRank::default()
        };
        script.apply_one(2, take(newcomer)).reserved
    };
    let with_headroom = RemoteRank {
        headroom: 1,
        ..waiter(1)
    };
    assert_eq!(reserved_before_newcomer(waiter(1), 0, false), 1);
    assert_eq!(reserved_before_newcomer(waiter(1), 1, false), 0);
    assert_eq!(reserved_before_newcomer(with_headroom, 0, false), 0);
    assert_eq!(reserved_before_newcomer(waiter(1), 0, true), 0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_server_with_slow_round_trips_keeps_its_share_of_a_fast_bucket() {
    let mut script = Script::start("redis-server");
    script.limits = Limit::per_second(1000.0, 1).into();
    script.apply_one(1, take(RemoteRank::default()));
    script.apply_one(1, reserve(waiter(1)));
    script.advance(8);
    let taken = (1..20).take_while(|&n| !script.apply_one(2, take(waiter(n))).insufficient);
    assert_eq!(taken.count(), 4);
}
