//! The state file's framing: the line `paceline state`, a version number, and a series of frames
//! that ends with an empty one.
//!
//! A frame is a length, a protobuf message, and the CRC-32 of the whole file up to that point,
//! excluding earlier checksums. The checksum therefore also detects a missing, repeated or
//! misplaced frame. All numbers are 32 bits, little-endian.
//!
//! A file has the oldest version that can hold its contents, so that an older server can open it if
//! it would lose nothing. That is known only at the end, so the version is written last, and the
//! checksums always count it as 1.

use std::io::{self, Read, Seek, SeekFrom, Write};

use crc32fast::Hasher;
use prost::Message;

use super::error::ReadError;

const MAGIC: &[u8] = b"paceline state\n";
/// This limit keeps a corrupt length from causing a huge allocation. A block of the longest keys is
/// much smaller.
const MAX_FRAME_BYTES: usize = 4 << 20;

#[derive(Clone, Copy)]
pub enum Version {
    BucketsOnly = 1,
    EveryKind = 2,
}

impl Version {
    const LATEST: u32 = Self::EveryKind as u32;

    fn bytes(self) -> [u8; 4] {
        (self as u32).to_le_bytes()
    }
}

pub struct FrameWriter<W> {
    sink: W,
    checksum: Hasher,
}

impl<W: Write + Seek> FrameWriter<W> {
    /// The sink must be at its start.
    pub fn new(sink: W) -> io::Result<Self> {
        let checksum = Hasher::new();
        let mut writer = Self { sink, checksum };
        writer.write_checksummed(MAGIC)?;
        writer.write_checksummed(&Version::BucketsOnly.bytes())?;
        Ok(writer)
    }

    /// Writes one frame. The message must not encode to zero bytes, because that marks the end.
    pub fn write(&mut self, message: &impl Message) -> io::Result<()> {
        let bytes = message.encode_to_vec();
        self.write_checksummed(&(bytes.len() as u32).to_le_bytes())?;
        self.write_checksummed(&bytes)?;
        (self.sink).write_all(&self.checksum.clone().finalize().to_le_bytes())
    }

    pub fn finish(mut self, version: Version) -> io::Result<()> {
        self.write(&())?;
        self.sink.seek(SeekFrom::Start(MAGIC.len() as u64))?;
        self.sink.write_all(&version.bytes())?;
        self.sink.flush()
    }

    fn write_checksummed(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.checksum.update(bytes);
        self.sink.write_all(bytes)
    }
}

pub struct FrameReader<R> {
    source: R,
    checksum: Hasher,
}

impl<R: Read> FrameReader<R> {
    pub fn new(source: R) -> Result<Self, ReadError> {
        let checksum = Hasher::new();
        let mut reader = Self { source, checksum };
        let magic = reader.read_up_to(MAGIC.len())?;
        if magic.is_empty() {
            return Err(ReadError::Damaged("it is empty"));
        }
        if !MAGIC.starts_with(&magic) {
            return Err(ReadError::NotAStateFile);
        }
        reader.checksum.update(&Version::BucketsOnly.bytes());
        match reader.read_u32()? {
            1..=Version::LATEST => Ok(reader),
            0 => Err(ReadError::Damaged("it has no version")),
            found => Err(ReadError::NewerVersion {
                found,
                supported: Version::LATEST,
            }),
        }
    }

    /// Returns the next message, or `None` after the empty frame that ends the file.
    pub fn read<M: Message + Default>(&mut self) -> Result<Option<M>, ReadError> {
        let length = self.read_checksummed_u32()? as usize;
        if length > MAX_FRAME_BYTES {
            return Err(ReadError::Damaged("a frame is too long"));
        }
        let bytes = self.read_up_to(length)?;
        if self.read_u32()? != self.checksum.clone().finalize() {
            return Err(ReadError::Damaged("a checksum is wrong"));
        }
        if length > 0 {
            let message =
                M::decode(&*bytes).map_err(|_| ReadError::Damaged("a frame is malformed"));
            message.map(Some)
        } else if self.read_up_to(1)?.is_empty() {
            Ok(None)
        } else {
            Err(ReadError::Damaged("there is data after its end"))
        }
    }

    /// Reads `length` bytes, or fewer at the end of the file. A truncated file is reported when
    /// the caller reads the number that should come next.
    fn read_up_to(&mut self, length: usize) -> Result<Vec<u8>, ReadError> {
        let mut bytes = Vec::with_capacity(length);
        let mut part = self.source.by_ref().take(length as u64);
        part.read_to_end(&mut bytes).map_err(ReadError::Io)?;
        self.checksum.update(&bytes);
        Ok(bytes)
    }

    fn read_checksummed_u32(&mut self) -> Result<u32, ReadError> {
        let number = self.read_u32()?;
        self.checksum.update(&number.to_le_bytes());
        Ok(number)
    }

    fn read_u32(&mut self) -> Result<u32, ReadError> {
        let mut bytes = [0; 4];
        match self.source.read_exact(&mut bytes) {
            Ok(()) => Ok(u32::from_le_bytes(bytes)),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(ReadError::Damaged("it is cut short"))
            }
            Err(error) => Err(ReadError::Io(error)),
        }
    }
}
