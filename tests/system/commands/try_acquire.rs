//! `paceline try` and `acquire`, and the exit codes that the client commands share.

use std::net::TcpListener;

use super::{command, demo_server, run};
use crate::client::closed_port;

#[test]
fn exit_codes_distinguish_a_refusal_bad_usage_and_a_failed_call() {
    let server = demo_server();
    for (args, code, message) in [
        (
            "try k --rate 2/day --capacity 3 --tokens 2",
            0,
            "allowed: 1 of 3 left",
        ),
        (
            "try k --rate 2/day --capacity 3 --tokens 2",
            1,
            "refused: retry after 43",
        ),
        (
            "acquire k --rate 2/day --capacity 3 --priority -1",
            0,
            "allowed after",
        ),
        (
            "acquire k --rate 2/day --capacity 3 --max-wait 1m",
            1,
            "refused",
        ),
        ("acquire quick --rate 20", 0, "allowed"),
        ("acquire quick --rate 20", 0, "allowed"),
        ("try k --rate fast", 2, "is not a rate"),
        ("try k --capacity 2", 2, "--rate"),
        ("try k --server ftp://k", 2, "not a server's address"),
        ("try k --tls-ca absent.pem", 2, "absent.pem"),
        ("try other", 3, "has no limit"),
        ("acquire other", 3, "--rate"),
        ("map echo --key other", 3, "--rate"),
        ("try other --rate 1 --tokens 2", 3, "--capacity"),
    ] {
        let finished = run(&mut command(&server.address, args), "");
        let text = if code < 2 {
            &finished.stdout
        } else {
            &finished.stderr
        };
        assert!(
            finished.code == code && text.contains(message),
            "{args}: {finished:?}"
        );
    }
    let quiet = run(&mut command(&server.address, "try q --rate 1 -q"), "");
    assert_eq!(quiet.expect(0, "").stdout, "");
}

#[test]
fn rate_takes_every_kind_of_limit_and_capacity_only_a_token_bucket() {
    let server = demo_server();
    for (args, rate, code, message) in [
        ("try a", "60 rph burst 20", 0, "19 of 20 left"),
        ("try b --tokens 5", "5/hour sliding", 0, "0 of 5 left"),
        ("acquire b --max-wait 1m", "5/hour sliding", 1, "refused"),
        (
            "acquire c",
            "9/day fixed; 3/year calendar",
            0,
            "2 of 3 left",
        ),
        (
            "map echo --key d",
            "7/day fixed; 1 concurrent",
            0,
            "\"ok\":true",
        ),
        ("try d", "7/day fixed", 0, "4 of 7 left"),
        ("try e", "5/day calendar Mars/Base", 2, "Mars/Base"),
        ("try e", "5/day fixed burst 2", 2, "cannot have a burst"),
        (
            "try e --capacity 2",
            "5/day fixed",
            2,
            "leave out --capacity",
        ),
        (
            "map echo --capacity 2",
            "8 concurrent",
            2,
            "leave out --capacity",
        ),
        (
            "try e --capacity 2",
            "5/day burst 3",
            2,
            "already has a burst",
        ),
        (
            "try e --capacity 2",
            "5/day; 1/second",
            2,
            "has several limits",
        ),
    ] {
        let finished = run(
            command(&server.address, args).args(["--rate", rate]),
            "x\ny\n",
        );
        let text = if code < 2 {
            &finished.stdout
        } else {
            &finished.stderr
        };
        assert!(
            finished.code == code && text.contains(message),
            "{args} {rate}: {finished:?}"
        );
    }
}

#[test]
fn the_error_names_an_unreachable_server() {
    let (_port, address) = closed_port();
    for args in [
        "try k",
        "acquire k",
        "map echo",
        "worker h --reconnect-for 0.1 -- cat",
    ] {
        run(&mut command(&address, args), "a\n").expect(3, &address);
    }
}

#[test]
fn the_error_names_a_server_that_accepts_but_never_responds() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    run(&mut command(&address, "map echo"), "a\n").expect(3, &address);
}

#[test]
fn further_keys_are_taken_together_each_under_its_own_limit() {
    let server = demo_server();
    let flags = "a=2 --rate 1/day --capacity 5 --key b=3 --key c --limit b=1/day;4/day\tsliding --limit b=4/day\tsliding";
    let take = |verb| {
        run(
            &mut command(&server.address, &format!("{verb} {flags}")),
            "",
        )
    };
    let taken = take("acquire").expect(0, "").stdout;
    assert!(
        taken.ends_with("\"a=2\" 4 of 5 left, \"b\" 1 of 4 left, \"c\" 4 of 5 left\n"),
        "{taken}"
    );
    take("try").expect(1, "");
    let mut read = command(
        &server.address,
        "try a=2 --tokens 0 --limit a=2=1/day\tburst\t5",
    );
    assert_eq!(run(&mut read, "").stdout, "allowed: 4 of 5 left\n");
    run(&mut command(&server.address, "try a --limit b=1"), "").expect(2, "matches no key");
}
