//! The one definition of where a line ends.

/// Numbers the lines of a text that is seen a byte at a time. Lines end with LF, CRLF or CR.
#[derive(Clone, Copy, Default)]
pub struct LineCounter {
    ended: u64,
    is_after_cr: bool,
}

impl LineCounter {
    pub fn line(self) -> u64 {
        self.ended + 1
    }

    pub fn add(&mut self, byte: u8) {
        self.ended += u64::from(byte == b'\r' || (byte == b'\n' && !self.is_after_cr));
        self.is_after_cr = byte == b'\r';
    }
}

pub fn is_line_end(byte: u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}
