//! Checks that every item that succeeded is still at its index in the input.

use std::{io, path::Path};

use super::file::{Digest, NewFile, Stored, unreadable};
use crate::cli::{exit::Failure, input::Input, map::skipped::Skipped};

/// Reads as much of the input as the results cover, and adds its digests to `new`. `path` is that
/// of the resume file.
pub fn compare(
    input: &mut Input,
    succeeded: &Skipped,
    mut stored: Stored,
    new: &mut NewFile,
    path: &Path,
) -> Result<(), Failure> {
    let (format, name) = (input.format, input.name.clone());
    let changed = |what: String, fix: &str| {
        Failure::usage(format!(
            "cannot resume, because the input has changed: {what}. Either {fix}, or start again with \
             --overwrite or another --output, or delete {path:?} to keep the results by position"
        ))
    };
    let needed = match &stored {
        Stored::Format1(hash) => succeeded.end().max(hash.items),
        _ => succeeded.end(),
    };
    let (mut read, mut outcome) = (0, Ok(()));
    let mut check = |index, record| {
        let digest = Digest::of(&record, format);
        match &mut stored {
            Stored::Nothing => {}
            Stored::Format1(hash) => hash.add(index, &record),
            Stored::Digests(digests) => {
                let old = digests.read().map_err(|error| unreadable(path, error))?;
                if old != digest && succeeded.contains(index) {
                    let place = record.place;
                    return Err(changed(
                        format!(
                            "{place} of {name} is not the item that succeeded at index {index}"
                        ),
                        "restore it and the input's flags, and put new items at the end",
                    ));
                }
            }
        }
        new.add(&digest).map_err(|error| unwritable(path, error))
    };
    if needed > 0 {
        input.preview(|record| {
            outcome = check(read, record);
            read += 1;
            outcome.is_ok() && read < needed
        })?;
    }
    outcome?;
    if read < succeeded.end() {
        return Err(Failure::usage(format!(
            "cannot resume, because the input has changed: {name} ends before item {}, but there are \
             results up to item {}. Either restore it, or start again with --overwrite or another --output",
            read + 1,
            succeeded.end()
        )));
    }
    if let Stored::Format1(hash) = stored
        && ((hash.complete && succeeded.end() > hash.items) || !hash.matches())
    {
        return Err(changed(
            "an earlier paceline wrote these results, and did not record enough to say where"
                .into(),
            "restore it and resume once, after which failed items can be corrected",
        ));
    }
    Ok(())
}

pub fn unwritable(path: &Path, error: io::Error) -> Failure {
    Failure::usage(format!(
        "cannot write {path:?} ({error}): pass --output a file in a writable folder"
    ))
}
