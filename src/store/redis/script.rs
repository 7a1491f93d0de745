//! Runs the script once on a connection, and says what a failure means.

use redis::{Cmd, RedisError, RedisResult};

use super::{connection::Connection, script_call::SOURCE};

/// The script has certainly not run after the first three of these, and only then may it be resent.
#[derive(Debug, thiserror::Error)]
pub enum ScriptError {
    /// `is_ask` is true if the slot is still migrating to `target`, which is a `HOST:PORT`.
    #[error("it keeps redirecting a call to {target}: check the cluster's slots")]
    Redirected { target: String, is_ask: bool },
    /// The slot is migrating, and the keys are not all on one side.
    #[error("it keeps answering TRYAGAIN: finish the migration of its slots")]
    TryAgain,
    #[error("it answers CROSSSLOT to a call on one key")]
    CrossSlot,
    #[error("it is out of memory (OOM): raise its maxmemory")]
    OutOfMemory,
    #[error("its ACL forbids the script, or keys with the store's prefix: allow them ({0})")]
    Forbidden(String),
    #[error("{0}")]
    Refused(String),
    #[error("it did not reply in time")]
    TimedOut,
    #[error("the connection failed during a call: {0}")]
    Disconnected(RedisError),
}

/// `command` builds the call, with the script's source if it is given one. If `is_asking` is true,
/// `ASKING` is sent first, as Redis requires after an `ASK` redirection.
pub async fn run(
    connection: &Connection,
    command: impl Fn(Option<&'static str>) -> Cmd,
    is_asking: bool,
) -> Result<Vec<u8>, ScriptError> {
    let reply = match send(connection, command(None), is_asking).await {
        Err(error) if error.code() == Some("NOSCRIPT") => {
            send(connection, command(Some(SOURCE)), is_asking).await
        }
        reply => reply,
    };
    reply.map_err(classify)
}

async fn send(connection: &Connection, command: Cmd, is_asking: bool) -> RedisResult<Vec<u8>> {
    if !is_asking {
        return command.query_async(&mut connection.commands()).await;
    }
    let mut pipeline = redis::pipe();
    pipeline.cmd("ASKING").add_command(command).ignore_errors();
    let (asked, reply): (RedisResult<()>, RedisResult<Vec<u8>>) =
        pipeline.query_async(&mut connection.commands()).await?;
    reply.or_else(|error| asked.and(Err(error)))
}

pub fn classify(error: RedisError) -> ScriptError {
    let Some(code) = error.code() else {
        return match error.is_timeout() {
            true => ScriptError::TimedOut,
            false => ScriptError::Disconnected(error),
        };
    };
    if let Some((target, _)) = error.redirect_node() {
        let (target, is_ask) = (target.into(), code == "ASK");
        return ScriptError::Redirected { target, is_ask };
    }
    let detail = error.detail().unwrap_or_default();
    let mentions = |texts: &[&str]| code == "ERR" && texts.iter().any(|it| detail.contains(it));
    // Some proxies and versions of Redis wrap these errors in a plain ERR.
    if code == "TRYAGAIN" {
        ScriptError::TryAgain
    } else if code == "CROSSSLOT" || (code == "ERR" && detail.starts_with("CROSSSLOT")) {
        ScriptError::CrossSlot
    } else if code == "OOM" || mentions(&["OOM command not allowed"]) {
        ScriptError::OutOfMemory
    } else if code == "NOPERM" || mentions(&["ACL failure", "user executing the script"]) {
        ScriptError::Forbidden(format!("{code} {detail}"))
    } else {
        ScriptError::Refused(format!("{code} {detail}"))
    }
}
