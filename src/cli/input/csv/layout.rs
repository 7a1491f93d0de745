//! Works out a table's delimiter and header from its first rows, or says why they are ambiguous.

use super::{
    columns::{Columns, count_fields},
    rows::{BAD_QUOTE, Dialect, Position},
    sample::{NoSample, Sample},
};
use crate::{cli::input::record::is_line_end, wire::sizes::MAX_PAYLOAD_BYTES};

/// The comma comes first, because it is the delimiter of a table with one column.
const DELIMITERS: [u8; 3] = *b",;\t";

#[derive(Clone, Copy)]
pub struct CsvOptions {
    pub delimiter: Option<u8>,
    pub has_header: bool,
}

pub struct Layout {
    pub dialect: Dialect,
    pub columns: Columns,
    pub first_record: Position,
    pub warning: Option<String>,
}

impl Layout {
    /// Returns `None` if more text is needed. A plain table needs only its first record, so that a
    /// slow pipe is not delayed. One that looks wrong is refused only on a full sample.
    pub fn detect(
        text: &[u8],
        is_complete: bool,
        options: CsvOptions,
        encoding: &str,
    ) -> Result<Option<Self>, String> {
        let Some((start, declared)) = skip_preamble(text, is_complete) else {
            return Ok(None);
        };
        let known = options.delimiter.or(declared).map(|known| vec![known]);
        let (mut samples, mut bad_quote) = (Vec::new(), None);
        for delimiter in known.unwrap_or(DELIMITERS.into()) {
            match Sample::read(text, start, delimiter, is_complete) {
                Ok(sample) => samples.push(sample),
                Err(NoSample::BadQuote { line }) => bad_quote = Some(line),
                Err(NoSample::Incomplete) => return Ok(None),
            }
        }
        let is_one_column = samples.iter().all(|sample| sample.width() == 1);
        if let (Some(line), true) = (bad_quote, is_one_column) {
            return Err(format!("line {line} {BAD_QUOTE}"));
        }

        let has_seen_enough =
            samples.iter().any(|sample| sample.is_full) || text.len() > MAX_PAYLOAD_BYTES;
        let chosen = choose(&samples, options.has_header);
        let is_plain = chosen.as_ref().is_ok_and(|chosen| {
            let is_uniform = |sample: &Sample| sample.matching_rows() == sample.rest.len();
            (chosen.matching_rows() > 0 || !options.has_header)
                && (!is_one_column || samples.iter().all(is_uniform))
        });
        if !is_plain && !has_seen_enough {
            return Ok(None);
        }
        let sample = chosen?;
        Ok(Some(match options.has_header {
            true => Self {
                dialect: sample.dialect,
                columns: Columns::named(&sample.first, sample.rest.first(), encoding)?,
                first_record: sample.after_first,
                warning: doubtful_header(sample),
            },
            false => Self {
                dialect: sample.dialect,
                columns: Columns::Unnamed(sample.width()),
                first_record: start,
                warning: None,
            },
        }))
    }
}

/// Skips empty rows and Excel's `sep=;` line. Returns where the table starts and the delimiter that
/// was declared, or `None` if its first line is not complete.
fn skip_preamble(text: &[u8], is_complete: bool) -> Option<(Position, Option<u8>)> {
    let (mut position, mut declared) = (Position::default(), None);
    for line in text.split_inclusive(|&byte| is_line_end(byte)) {
        if !is_complete && !line.last().copied().is_some_and(is_line_end) {
            break;
        }
        let is_empty = |rest: &[u8], delimiter: Option<u8>| {
            (rest.iter()).all(|byte| b",;\t \r\n\"".contains(byte) || Some(*byte) == delimiter)
        };
        match line.strip_prefix(b"\"").unwrap_or(line) {
            &[
                b's' | b'S',
                b'e' | b'E',
                b'p' | b'P',
                b'=',
                delimiter,
                ref rest @ ..,
            ] if delimiter.is_ascii()
                && !b"\"\r\n".contains(&delimiter)
                && is_empty(rest, Some(delimiter)) =>
            {
                declared = Some(delimiter);
            }
            // An odd quote opens a field that continues on the next line.
            _ if is_empty(line, declared) && quotes(line).is_multiple_of(2) => {}
            _ => return Some((position, declared)),
        }
        position.advance(text, line.len());
    }
    None
}

fn quotes(line: &[u8]) -> usize {
    line.iter().filter(|&&byte| byte == b'"').count()
}

/// Picks the delimiter that splits the first row, and splits the most other rows alike.
fn choose(samples: &[Sample], has_header: bool) -> Result<&Sample, String> {
    let splitting = || samples.iter().filter(|sample| sample.width() > 1);
    let most = splitting().map(Sample::matching_rows).max();
    let mut best = splitting().filter(|sample| Some(sample.matching_rows()) == most);
    let (chosen, rival) = (best.next().unwrap_or(&samples[0]), best.next());
    let first = chosen.first.line;

    // A title need not contain the table's delimiter.
    let suspects = match most {
        Some(1..) => std::slice::from_ref(chosen),
        _ => samples,
    };
    for sample in suspects {
        if let Some(row) = sample.change_of_width() {
            return Err(format!(
                "line {first} has {}, but the rows from line {} on have {}: if it is a title, delete \
                 the lines above the header; if {} is not the separator, pass --delimiter",
                count_fields(sample.width()),
                row.line,
                row.fields.len(),
                delimiter_name(sample),
            ));
        }
    }
    if let Some(rival) = rival.filter(|rival| !has_header || !rival.rest.is_empty()) {
        return Err(format!(
            "its separator could be {} or {}: name it with --delimiter",
            delimiter_name(chosen),
            delimiter_name(rival)
        ));
    }
    match chosen.unnamed_column().filter(|_| has_header) {
        Some((column, row)) => Err(format!(
            "line {first} has no name for column {}, which line {} fills: if it is a title, delete \
             the lines above the header; otherwise name the column, or pass --no-header",
            column + 1,
            row.line
        )),
        None => Ok(chosen),
    }
}

fn delimiter_name(sample: &Sample) -> String {
    match sample.dialect.delimiter {
        b',' => "a comma".into(),
        b';' => "a semicolon".into(),
        b'\t' => "a tab".into(),
        other => format!("{:?}", char::from(other)),
    }
}

/// Returns a warning if the first row may be a header, but probably is not.
fn doubtful_header(sample: &Sample) -> Option<String> {
    let (names, line) = (&sample.first.fields, sample.first.line);
    let is_data = |name: &[u8]| {
        let name = String::from_utf8_lossy(name);
        let name = name.trim();
        let is_number = name.starts_with(|c: char| c.is_ascii_digit())
            && name
                .chars()
                .all(|c| c.is_ascii_digit() || "-.,/:".contains(c));
        is_number || name.contains("://") || (name.contains('@') && name.contains('.'))
    };
    let is_set_apart = matches!(&sample.rest[..], [next, after, ..]
        if next.line > line + 1 && after.line == next.line + 1);
    let doubt = match &names[..] {
        [only] if only.contains(&b'|') => {
            "has one column: if | separates them, pass --delimiter '|'"
        }
        _ if names.iter().any(|name| is_data(name)) => {
            "looks like data: if it is, pass --no-header"
        }
        [_] if is_set_apart => "looks like a title: if it is, delete it",
        _ => return None,
    };
    Some(format!("line {line} is taken as the header, but {doubt}"))
}
