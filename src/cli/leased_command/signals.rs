//! Catches the signals that would end this process, and passes them on to the command.

use std::{future::pending, io, thread, time::Duration};

use rustix::process::{Pid, Signal, kill_process};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2},
    iterator::{SignalsInfo, exfiltrator::WithOrigin},
    low_level::{emulate_default_handler, siginfo::Origin},
};
use tokio::{sync::mpsc, time::timeout};

use crate::cli::stop_signals::is_hangup_ignored;

/// Unlike tokio's signal streams, this knows who sent each signal.
pub struct Signals {
    origins: mpsc::Receiver<Origin>,
    had_ctrl_c: bool,
}

impl Signals {
    pub fn install() -> io::Result<Self> {
        let mut caught = vec![SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
        // Under `nohup`, SIGHUP is left ignored, so that the command inherits that.
        caught.extend((is_hangup_ignored() != Some(true)).then_some(SIGHUP));
        let mut signals = SignalsInfo::<WithOrigin>::new(caught)?;
        let (sender, receiver) = mpsc::channel(1);
        thread::Builder::new().spawn(move || {
            _ = (signals.forever()).try_for_each(|origin| sender.blocking_send(origin));
        })?;
        Ok(Self {
            origins: receiver,
            had_ctrl_c: false,
        })
    }

    /// Waits for a signal, and returns the exit code of a process that it ended.
    pub async fn next_exit_code(&mut self) -> u8 {
        exit_code(self.next().await.signal)
    }

    /// Waits for a signal, and makes sure that the command gets it once.
    pub async fn forward_next(&mut self, process_id: Option<u32>) {
        let origin = self.next().await;
        // The terminal sends Ctrl-C and Ctrl-\ to the command too, and many programs take a second
        // one as an order to skip their cleanup.
        let is_from_terminal =
            matches!(origin.signal, SIGINT | SIGQUIT) && origin.process.is_none();
        if !is_from_terminal
            && let Some(process) = process_id.and_then(|id| Pid::from_raw(id.try_into().ok()?))
            && let Some(signal) = Signal::from_named_raw(origin.signal)
        {
            _ = kill_process(process, signal);
        }
    }

    async fn next(&mut self) -> Origin {
        let Some(origin) = self.origins.recv().await else {
            return pending().await;
        };
        self.had_ctrl_c |= origin.signal == SIGINT && origin.process.is_none();
        origin
    }

    /// Ends this process by SIGINT, if Ctrl-C is the cause of the exit `code`. A shell stops its
    /// script only if its command ended that way.
    pub async fn exit_if_interrupted(&mut self, code: u8) {
        if code != exit_code(SIGINT) {
            return;
        }
        if !self.had_ctrl_c {
            // The command may have ended before this process saw the same Ctrl-C.
            _ = timeout(Duration::from_millis(50), self.next()).await;
        }
        if self.had_ctrl_c {
            _ = emulate_default_handler(SIGINT);
        }
    }
}

pub fn exit_code(signal: i32) -> u8 {
    (128 + signal).try_into().unwrap_or(u8::MAX)
}
