//! Opens the output. Existing results are discarded only with `--overwrite`, and the file can be
//! resumed no matter when the process is killed.

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
};

use super::{
    output_file::OutputFile,
    resume::{CompactedOutput, NewFile, Recorder, Stored, compare, unwritable},
    skipped::Skipped,
};
use crate::cli::{
    exit::Failure,
    files::{as_file, is_same_file},
    input::Input,
    stdio::eprint_line,
};

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct OutputFlags {
    /// Write the results to FILE instead of stdout. FILE.resume records which input they belong to
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Keep the results that are ok, and run the other items, corrected and appended ones included
    #[arg(long, requires = "output")]
    resume: bool,
    /// Discard the output file's existing contents
    #[arg(long, requires = "output", conflicts_with = "resume")]
    overwrite: bool,
}

pub struct Output {
    pub sink: Box<dyn Write>,
    pub skipped: Skipped,
    pub recorder: Option<Recorder>,
}

impl Output {
    fn unresumable(sink: impl Write + 'static) -> Self {
        Self {
            sink: Box::new(sink),
            skipped: Skipped::default(),
            recorder: None,
        }
    }
}

impl OutputFlags {
    /// Returns `None` if the output is stdout.
    pub fn path(&self) -> Option<&Path> {
        self.output.as_deref().filter(|path| *path != "-")
    }

    fn open_stdout(&self, input: &Input) -> Result<Output, Failure> {
        if self.resume {
            return Err(Failure::usage(
                "stdout cannot be read back: --resume needs a regular file as --output",
            ));
        }
        // If stdout is appended to the input with `>>`, every result would be read as a new item,
        // and the job would never end.
        if let (Some(input_file), Ok(stdout)) = (input.file(), as_file(io::stdout()))
            && is_same_file(input_file, &stdout)
        {
            return Err(Failure::usage(
                "stdout is the input too: send it to another file",
            ));
        }
        Ok(Output::unresumable(io::stdout()))
    }

    /// Opens and locks the output, and prepares it for `--resume` or `--overwrite`. If the file or
    /// the input is rejected, the file's contents are unchanged.
    pub fn open(&self, input: &mut Input) -> Result<Output, Failure> {
        let Some(path) = self.path() else {
            return self.open_stdout(input);
        };
        let write_error = |error| OutputFile::write_error(path, error);
        let refuse = |reason: &str| Err(Failure::usage(format!("{path:?} {reason}")));
        let OutputFile {
            mut file,
            is_regular,
            has_results,
        } = OutputFile::open(path, input.file())?;
        if !is_regular {
            return match self.resume {
                true => refuse("cannot be read back: --resume needs a regular file as --output"),
                false => Ok(Output::unresumable(file)),
            };
        }
        if has_results && !self.resume && !self.overwrite {
            return refuse(
                "is not empty: add --resume to continue it, or --overwrite to discard it",
            );
        }

        let real_path = path.canonicalize().map_err(write_error)?;
        let resume_path = OutputFile::resume_path(&real_path);
        let unwritable = |error| unwritable(&resume_path, error);
        let mut resume_file = NewFile::create(&resume_path).map_err(unwritable)?;
        let mut skipped = Skipped::default();
        if has_results && self.resume {
            let stored = Stored::load(&resume_path)?;
            let is_unchecked = matches!(stored, Stored::Nothing);
            let compacted = CompactedOutput::create(&real_path)
                .map_err(|error| Failure::usage(format!("cannot resume {path:?}: {error}")))?;
            compare(
                input,
                &compacted.skipped,
                stored,
                &mut resume_file,
                &resume_path,
            )?;
            if is_unchecked {
                eprint_line(format_args!(
                    "warning: there is no {resume_path:?}, so the input is assumed to be unchanged"
                ));
            }
            (file, skipped) = compacted.replace(&real_path).map_err(write_error)?;
        } else if has_results {
            // An input that is refused from its start must not cost the earlier results.
            input.preview(|_| false)?;
            file.set_len(0).map_err(write_error)?;
        }
        let recorder = resume_file.replace(&resume_path, input.format);
        Ok(Output {
            sink: Box::new(file),
            skipped,
            recorder: Some(recorder.map_err(unwritable)?),
        })
    }
}
