//! Catches Ctrl-C and SIGTERM, and optionally SIGHUP.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

#[cfg(unix)]
use futures_util::future::OptionFuture;
#[cfg(unix)]
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;

/// The exit codes follow the shell's convention: 128 plus the signal's number.
const INTERRUPTED: u8 = 130;
#[cfg(unix)]
const TERMINATED: u8 = 143;
#[cfg(unix)]
const HUNG_UP: u8 = 129;

/// How long a blocked write to the output may delay the exit after a stop signal.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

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

    /// Returns a flag that the signal handler itself sets, and so earlier than `next` returns. On
    /// Windows it is never set.
    pub fn flag(&self) -> io::Result<SignalFlag> {
        let flag = Arc::<AtomicBool>::default();
        #[cfg(unix)]
        {
            use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
            let hangup = self.hangup.is_some().then_some(SIGHUP);
            for signal in [SIGINT, SIGTERM].into_iter().chain(hangup) {
                signal_hook::flag::register(signal, flag.clone())?;
            }
        }
        Ok(SignalFlag(flag))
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

/// Whether a stop signal has arrived.
pub struct SignalFlag(Arc<AtomicBool>);

impl SignalFlag {
    pub fn is_set(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }
}

/// Returns a channel that receives the exit code after a stop signal. The main thread may be
/// blocked on the output, so a task on another thread forces the exit after `STOP_TIMEOUT` or a
/// second signal.
pub fn stop_on_signal(
    before_exit: impl Future<Output = ()> + Send + 'static,
) -> io::Result<oneshot::Receiver<u8>> {
    let mut signals = StopSignals::install()?.with_hangup()?;
    let (stop, stopped) = oneshot::channel();
    tokio::spawn(async move {
        let code = signals.next().await;
        _ = stop.send(code);
        _ = tokio::time::timeout(STOP_TIMEOUT, signals.next()).await;
        before_exit.await;
        std::process::exit(code.into());
    });
    Ok(stopped)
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
