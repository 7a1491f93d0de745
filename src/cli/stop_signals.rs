//! Catches Ctrl-C and SIGTERM, and optionally SIGHUP.

use std::io;

#[cfg(unix)]
use futures_util::future::OptionFuture;
#[cfg(unix)]
use tokio::signal::unix::{Signal, SignalKind, signal};

/// The exit codes follow the shell's convention: 128 plus the signal's number.
const INTERRUPTED: u8 = 130;
#[cfg(unix)]
const TERMINATED: u8 = 143;
#[cfg(unix)]
const HUNG_UP: u8 = 129;

/// A stream of stop signals. Once it is installed, they no longer terminate the process.
pub struct StopSignals {
    #[cfg(unix)]
    interrupt: Signal,
    #[cfg(unix)]
    terminate: Signal,
    #[cfg(unix)]
    hangup: Option<Signal>,
    #[cfg(windows)]
    interrupt: tokio::signal::windows::CtrlC,
}

impl StopSignals {
    pub fn install() -> io::Result<Self> {
        Ok(Self {
            #[cfg(unix)]
            interrupt: signal(SignalKind::interrupt())?,
            #[cfg(unix)]
            terminate: signal(SignalKind::terminate())?,
            #[cfg(unix)]
            hangup: None,
            #[cfg(windows)]
            interrupt: tokio::signal::windows::ctrl_c()?,
        })
    }

    /// Also catches the closing of the terminal, unless the process may be running under `nohup`.
    pub fn with_hangup(self) -> io::Result<Self> {
        #[cfg(unix)]
        if is_hangup_ignored() == Some(false) {
            let hangup = Some(signal(SignalKind::hangup())?);
            return Ok(Self { hangup, ..self });
        }
        Ok(self)
    }

    /// Waits for the next signal, and returns its exit code.
    pub async fn next(&mut self) -> u8 {
        #[cfg(unix)]
        let terminated = async {
            let hangup = OptionFuture::from(self.hangup.as_mut().map(Signal::recv));
            tokio::select! {
                _ = self.terminate.recv() => TERMINATED,
                Some(_) = hangup => HUNG_UP,
            }
        };
        #[cfg(windows)]
        let terminated = std::future::pending();
        tokio::select! {
            _ = self.interrupt.recv() => INTERRUPTED,
            code = terminated => code,
        }
    }
}

/// Returns `None` if that is unknown. Only Linux reports it without `unsafe` code.
#[cfg(unix)]
pub fn is_hangup_ignored() -> Option<bool> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let mask = status
        .lines()
        .find_map(|line| line.strip_prefix("SigIgn:"))?;
    let mask = u128::from_str_radix(mask.trim(), 16).ok()?;
    Some(mask & (1 << (signal_hook::consts::SIGHUP - 1)) != 0)
}
