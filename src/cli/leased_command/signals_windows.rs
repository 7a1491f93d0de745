//! Catches Ctrl-C, which the console also sends to the command.

use std::io;

use crate::cli::stop_signals::StopSignals;

pub struct Signals(StopSignals);

impl Signals {
    pub fn install() -> io::Result<Self> {
        StopSignals::install().map(Self)
    }

    pub async fn next_exit_code(&mut self) -> u8 {
        self.0.next().await
    }

    pub async fn forward_next(&mut self, _: Option<u32>) {
        self.0.next().await;
    }
}
