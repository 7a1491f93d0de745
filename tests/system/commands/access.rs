//! Tokens and TLS in the client commands.

use std::{fs, path::Path};

use tempfile::tempdir;

use super::{command, run};
use crate::support::{Server, paceline};

fn serve(folder: &Path, flags: &str) -> Server {
    let mut serve = paceline();
    serve
        .args(["serve", "--demo", "--listen", "127.0.0.1:0"])
        .args(flags.split(' '));
    Server::spawn(
        serve
            .env("TOKEN", "a-token-long-enough-for-tests")
            .current_dir(folder),
    )
}

#[test]
fn the_token_is_sent_and_a_bad_one_is_not_retried() {
    let folder = tempdir().unwrap();
    let config = r#"
        inline_limits = false
        limits = [{ key = "k", rate = 1000 }]
        clients = [{ name = "c", token_env = "TOKEN", keys = ["k"], submit = ["echo"] }]"#;
    fs::write(folder.path().join("config"), config).unwrap();
    let server = serve(folder.path(), "--config config");
    let with_token = |args, token| {
        run(
            command(&server.address, args).env("PACELINE_TOKEN", token),
            "a",
        )
    };
    for args in ["try k", "acquire k", "map echo --key k --rate 10"] {
        with_token(args, "a-token-long-enough-for-tests").expect(0, "");
        with_token(args, "wrong").expect(3, "token");
    }
    with_token("worker h -- cat", "wrong").expect(3, "PACELINE_TOKEN");
    for args in [
        "try k",
        "map echo",
        "worker h -- cat",
        "submit echo",
        "results j",
        "jobs",
        "status",
    ] {
        let refused = run(&mut command(&server.address, args), "a")
            .expect(3, "no token: pass --token, or set PACELINE_TOKEN");
        assert!(!(refused.stdout + &refused.stderr).contains("Bearer"));
    }
}

#[test]
fn the_tls_flags_connect_to_a_server_that_requires_mutual_tls() {
    let folder = tempdir().unwrap();
    for name in ["server", "client"] {
        let generated = rcgen::generate_simple_self_signed([format!("{name}.test")]).unwrap();
        let write =
            |extension, pem| fs::write(folder.path().join(name).with_extension(extension), pem);
        write("pem", generated.cert.pem()).unwrap();
        write("key", generated.signing_key.serialize_pem()).unwrap();
    }
    let server = serve(
        folder.path(),
        "--tls-cert server.pem --tls-key server.key --tls-client-ca client.pem",
    );
    let (trust, identity) = (
        "--tls-ca server.pem --tls-server-name server.test",
        "--tls-cert client.pem --tls-key client.key",
    );
    for (flags, code, message) in [
        (format!("{trust} {identity}"), 0, "1 ok"),
        (trust.into(), 3, "TLS"),
        (
            format!("--tls-ca server.pem {identity}"),
            3,
            "not valid for name",
        ),
        (
            format!("--tls-ca server.key {identity}"),
            2,
            "no certificate",
        ),
        (
            format!("{trust} --tls-cert client.pem --tls-key client.pem"),
            2,
            "TLS",
        ),
        ("--ordered".into(), 3, "TLS"),
    ] {
        let mut map = command(&server.address, &format!("map echo {flags}"));
        run(map.current_dir(&folder), "a").expect(code, message);
    }
}
