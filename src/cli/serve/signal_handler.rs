//! Reloads or shuts down a running server when the process receives a signal.

use std::{io, time::Duration};

use tokio::time::Instant;

use crate::{cli::stop_signals::StopSignals, server::Server};

/// A second stop signal within this time is ignored. Some supervisors signal a process and then its
/// whole group, so one stop request arrives twice.
const DUPLICATE_SIGNAL_WINDOW: Duration = Duration::from_millis(500);

/// Catches signals as soon as it is installed, so that none is lost while the server starts.
pub struct SignalHandler {
    stop: StopSignals,
    #[cfg(unix)]
    hangup: tokio::signal::unix::Signal,
}

impl SignalHandler {
    pub fn install() -> io::Result<Self> {
        // At a bound on the size of files, a write must fail as on a full disk, and not kill the
        // server. The signal stays caught once its listener is dropped.
        #[cfg(unix)]
        drop(tokio::signal::unix::signal(
            signal_hook::consts::SIGXFSZ.into(),
        )?);
        Ok(Self {
            stop: StopSignals::install()?,
            #[cfg(unix)]
            hangup: tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?,
        })
    }

    /// Runs the server until it has shut down. SIGHUP reloads its configuration. SIGTERM or Ctrl-C
    /// starts a graceful shutdown, and a second one stops waiting for running attempts.
    pub async fn run(mut self, server: Server) -> io::Result<()> {
        let controls = server.controls();
        #[cfg(unix)]
        tokio::spawn(async move {
            while self.hangup.recv().await.is_some() {
                controls.reload.send_replace(());
            }
        });
        let stop = async move {
            self.stop.next().await;
            tokio::spawn(async move {
                let first_signal_at = Instant::now();
                while first_signal_at.elapsed() < DUPLICATE_SIGNAL_WINDOW {
                    self.stop.next().await;
                }
                controls.skip_drain.cancel();
            });
        };
        server.run_until(stop).await
    }
}
